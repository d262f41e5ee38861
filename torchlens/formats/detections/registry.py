"""Loading and saving observations."""

from collections.abc import Sequence
from pathlib import Path

from torchlens import limits
from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError
from torchlens.files import PathLike, blaming, decode, read_bytes
from torchlens.formats.detections import csv_table, npz, vnl
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import checked_size


def load_observations(
    path: PathLike, image_size: Sequence[int] | None = None, target: Target | None = None
) -> Observations:
    """Read detections from a CSV file, an NPZ archive or a corners.vnl.

    Args:
        image_size: (width, height), unless the file has it.
        target: Needed if the file has no target coordinates of its own.
    """
    content, hints = read_bytes(path, limits.DETECTION_FILE_BYTES), Hints(image_size)
    with blaming(path):
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            observations = npz.read(content, hints, target)
        else:
            text = decode(content)
            if text.count("\n") > limits.POINTS:
                raise CalibrationError(f"It has more than the limit of {limits.POINTS:,} rows.")
            reader = vnl if vnl.recognises(text) or Path(path).suffix.lower() == ".vnl" else csv_table
            observations = reader.read(text, hints, target)
        if image_size is not None and checked_size(image_size) != observations.image_size:
            raise CalibrationError(
                f"It is for images of {observations.image_size}, not {tuple(image_size)}. Drop image_size."
            )
        if observations.point_count == 0:
            raise CalibrationError("No point in it has a pixel: u or v is empty throughout.")
        return observations


def save_observations(observations: Observations, path: PathLike) -> Path:
    """Write a CSV file that :func:`load_observations` reads back exactly, with no further options."""
    csv_table.write(observations, path)
    return Path(path)
