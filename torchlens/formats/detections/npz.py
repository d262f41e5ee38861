"""NumPy archives of ``target_points``, ``image_points`` (NaN where unseen) and ``image_size``."""

import io
import math
import zipfile
import zlib
from tokenize import TokenError

import numpy as np

from torchlens import limits
from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError
from torchlens.formats.hints import Hints

_KEYS = ("target_points", "image_points", "image_size", "weights", "focus")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    NotImplementedError,
    SyntaxError,
    TokenError,
)


def _array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    """One member, checked by its header before anything is unpacked."""
    with archive.open(f"{key}.npy") as member:
        version = np.lib.format.read_magic(member)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
    if dtype.kind not in "fiu":
        raise CalibrationError(
            f"{key} holds {dtype}, not plain numbers. Pad views to one length with NaN; objects are never unpickled."
        )
    if math.prod(shape) > 3 * limits.POINTS:
        raise CalibrationError(f"{key} has shape {shape}, past the limit of {limits.POINTS:,} points.")
    with archive.open(f"{key}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False).astype(np.float64)


def read(content: bytes, hints: Hints, target: Target | None) -> Observations:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            arrays = {key: _array(archive, key) for key in _KEYS if f"{key}.npy" in names}
    except CalibrationError:
        raise
    except _DAMAGE as error:
        raise CalibrationError(f"It is a damaged archive: {error}.") from error
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise CalibrationError("It is a spreadsheet's own file. Save it as CSV.")
    if target is not None:
        arrays.setdefault("target_points", target.points.numpy())
    for key in _KEYS[:2]:
        if key not in arrays or arrays[key].ndim < 2:
            raise CalibrationError(f"It needs an array of points named {key}.")
    pixels = arrays["image_points"]
    pixels = pixels[:, :, 0] if pixels.ndim == 4 and pixels.shape[2] == 1 else pixels
    if pixels.ndim != 3:
        raise CalibrationError(f"image_points must be (views, points, 2), not {pixels.shape}.")
    size = hints.size(arrays["image_size"].ravel().tolist() if "image_size" in arrays else None)
    return Observations(
        arrays["target_points"],
        pixels,
        size,
        seen=~np.isnan(pixels).any(-1),
        weights=arrays.get("weights"),
        focus=arrays.get("focus"),
    )
