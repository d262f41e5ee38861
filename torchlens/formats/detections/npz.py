"""NumPy archives of ``target_points``, ``image_points`` (NaN where unseen) and ``image_size``."""

import math
import zipfile

import numpy as np
import torch

from torchlens import limits
from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError
from torchlens.formats import archives
from torchlens.formats.hints import Hints

_MOST_NUMBERS = {
    "target_points": 3 * limits.POINTS,
    "image_points": 2 * limits.POINTS,
    "image_size": 3,
    "weights": limits.POINTS,
    "focus": limits.VIEWS,
}


def _array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    """One member, checked by its header before anything is unpacked."""
    with archive.open(f"{key}.npy") as member:
        shape, dtype = archives.header(member)
    if dtype.kind not in "fiu":
        raise CalibrationError(
            f"{key} holds {dtype}, not plain numbers. Pad views to one length with NaN; objects are never unpickled."
        )
    if math.prod(shape) > _MOST_NUMBERS[key] or (key == "image_points" and math.prod(shape[:1]) > limits.VIEWS):
        raise CalibrationError(
            f"{key} has shape {shape}, which is wrong, or past the limit of {limits.POINTS:,} points in "
            f"{limits.VIEWS:,} views."
        )
    with archive.open(f"{key}.npy") as member:
        return archives.array(member).astype(np.float64, copy=False)


def read(content: bytes, hints: Hints, target: Target | None) -> Observations:
    with archives.undamaged(), archives.opened(content) as archive:
        names = archive.namelist()
        arrays = {key: _array(archive, key) for key in _MOST_NUMBERS if f"{key}.npy" in names}
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise CalibrationError("It is a spreadsheet's own file. Save it as CSV.")
    if target is not None:
        arrays.setdefault("target_points", target.points.numpy())
    for key in ("target_points", "image_points"):
        if key not in arrays or arrays[key].ndim < 2:
            raise CalibrationError(f"It needs an array of points named {key}.")
    pixels = arrays["image_points"]
    pixels = pixels[:, :, 0] if pixels.ndim == 4 and pixels.shape[2] == 1 else pixels
    if pixels.ndim != 3:
        raise CalibrationError(f"image_points must be (views, points, 2), not {pixels.shape}.")
    size = hints.size(arrays["image_size"].ravel().tolist() if "image_size" in arrays else None)
    return Observations(
        torch.from_numpy(arrays["target_points"]),
        torch.from_numpy(pixels),
        size,
        seen=~np.isnan(pixels).any(-1),
        weights=arrays.get("weights"),
        focus=arrays.get("focus"),
    )
