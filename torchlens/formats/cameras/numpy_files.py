"""NumPy's .npz and .npy, as calibration tutorials save them. They become the keys that OpenCV's reader takes."""

import io
import math
import re
from pathlib import Path
from typing import IO, Any

from torchlens.errors import CalibrationError, listed
from torchlens.files import error_prefix, natural_order, read_bytes
from torchlens.formats import archives
from torchlens.formats.cameras import opencv, unsupported
from torchlens.formats.cameras.unknown_keys import plain
from torchlens.formats.values import maybe_numbers
from torchlens.geometry.opencv import LENGTHS

# An array of more bytes than this is points, poses or a map, and is left packed.
_LARGEST = 1024
_ROLES = {
    "camera_matrix": re.compile(opencv.MATRIX_NAMES),
    "distortion_coefficients": re.compile(opencv.LENS_NAMES),
    "image_size": re.compile("imagesize|imgsize|resolution|dim"),
    "xi": re.compile("xi"),
}
_UNREAD = "an array that is not read"
# What stands for an unread array that holds objects.
_PICKLED = [_UNREAD, True]


def _value(file: IO[bytes]) -> Any:
    shape, dtype = archives.header(file)
    if dtype.kind not in "fiubU" or not 0 < math.prod(shape) * dtype.itemsize <= _LARGEST or min(shape, default=1) < 1:
        return [_UNREAD, dtype.hasobject]
    values = archives.array(file)
    return values.item() if values.size == 1 else values.ravel().tolist()


def from_archive(content: bytes, path: Path) -> dict[str, Any]:
    with archives.undamaged(), archives.opened(content) as archive:
        names = archive.namelist()
        document = {}
        if any(name.endswith("/data.pkl") for name in names):
            raise unsupported.torch_file()
        for name in (name for name in names if name.endswith(".npy")):
            with archive.open(name) as member:
                document[name.removesuffix(".npy")] = _value(member)
    if not document:
        raise CalibrationError("It is a zip archive with no NumPy arrays. Unpack it, and give the camera's own file.")
    if len(document) == 1 and _PICKLED in document.values():
        raise unsupported.pickled(f"numpy.load({str(path)!r}, allow_pickle=True)[{next(iter(document))!r}].tolist()")
    return _named_by_shape(document) if all(re.fullmatch(r"arr_\d+", name) for name in document) else document


def _named_by_shape(document: dict[str, Any]) -> dict[str, Any]:
    """For arrays that were saved with no names. ``calibrateCamera`` returns an RMS, K, the lens and then poses."""
    values = [document[name] for name in sorted(document, key=natural_order)]
    found = [maybe_numbers(value) or [] for value in values]
    matrices = [n for n, each in enumerate(found) if len(each) == 9 and each[6:] == [0, 0, 1]]
    is_lens = len(matrices) == 1 and matrices[0] + 1 < len(found) and len(found[matrices[0] + 1]) in LENGTHS
    if not is_lens or any(len(each) == 1 for each in found[matrices[0] :]):
        raise CalibrationError(
            "Its arrays have no names, and are not one camera matrix with its coefficients next. "
            "Name them, as in numpy.savez(path, camera_matrix=K, dist_coeffs=D)."
        )
    return {"camera_matrix": values[matrices[0]], "distortion_coefficients": values[matrices[0] + 1]}


def _role(path: Path) -> tuple[str, str] | None:
    """Return what an array holds according to its name, and the rest of the name, which its companion files share."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", path.stem)
    for length in range(min(len(words), 4), 0, -1):
        for start in range(len(words) - length + 1):
            for role, pattern in _ROLES.items():
                if pattern.fullmatch(plain("".join(words[start : start + length]))):
                    rest = [word.lower() for word in words[:start] + words[start + length :]]
                    return role, "".join(word for word in rest if word not in ("camera", "cam", "calibration", "calib"))
    return None


def _single(content: bytes, path: Path) -> Any:
    with archives.undamaged():
        value = _value(io.BytesIO(content))
    if value == _PICKLED:
        raise unsupported.pickled(f"numpy.load({str(path)!r}, allow_pickle=True).tolist()")
    return value


def from_arrays(content: bytes, path: Path) -> dict[str, Any]:
    """One file holds one array, so the others are those beside it that are named alike: mtx.npy and dist.npy."""
    value = _single(content, path)
    own = _role(path)
    document = {own[0]: value} if own else {}
    for other in sorted(path.parent.glob("*.[nN][pP][yY]")):
        if own and (role := _role(other)) and role[1] == own[1] and role[0] != own[0]:
            if role[0] in document:
                raise CalibrationError(f"Several files beside it could hold the {role[0]}, such as {other.name}.")
            other_content = read_bytes(other, 2**20)
            with error_prefix(other.name):
                document[role[0]] = _single(other_content, other)
    if missing := [role for role in ("camera_matrix", "distortion_coefficients") if role not in document]:
        raise CalibrationError(
            f"It is one NumPy array, and no file beside it is named as its {listed(missing)}. Name the two alike, as "
            "mtx.npy and dist.npy or left_K.npy and left_D.npy, or save both by numpy.savez(path, mtx=K, dist=D)."
        )
    return document
