"""EXIF tags: the focal length, and the orientation, which says how a viewer rotates an image."""

import io
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from torchlens.geometry.orientation import DISPLAY

ORIENTATION = 274
_PHOTO_TAGS = 0x8769
_FOCAL, _FOCAL_IN_35MM, _WIDTH, _HEIGHT, _SENSOR_RESOLUTION, _SENSOR_UNIT = 37386, 41989, 40962, 40963, 41486, 41488
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0}
_FULL_FRAME_DIAGONAL = 43.267


def valid_tag(value: object) -> int:
    """Viewers ignore any other value, as they do a missing one."""
    return value if isinstance(value, int) and value in DISPLAY else 1


def upright(image: np.ndarray, tag: int) -> np.ndarray:
    """Return an image in the sensor's orientation as it is displayed."""
    turns, is_flipped = DISPLAY[tag]
    return np.ascontiguousarray(np.rot90(image, turns)[:: -1 if is_flipped else 1])


def in_sensor_orientation(image: np.ndarray, tag: int) -> np.ndarray:
    """Undo ``upright``."""
    turns, is_flipped = DISPLAY[tag]
    return np.ascontiguousarray(np.rot90(image[:: -1 if is_flipped else 1], -turns))


def with_tag(content: bytes, tag: int) -> bytes:
    """Return a JPEG, PNG, TIFF or WebP file that OpenCV wrote, with the tag. Its pixels are not changed."""
    from PIL import Image

    exif = Image.Exif()
    exif[ORIENTATION] = tag
    block = exif.tobytes()
    if content.startswith(b"\xff\xd8"):
        return content[:2] + b"\xff\xe1" + struct.pack(">H", len(block) + 2) + block + content[2:]
    if content.startswith(b"\x89PNG"):
        chunk, header_end = b"eXIf" + block.removeprefix(b"Exif\0\0"), 33
        framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        return content[:header_end] + framed + content[header_end:]
    if content.startswith(b"RIFF"):
        copy = io.BytesIO()
        Image.open(io.BytesIO(content)).save(copy, "WEBP", lossless=True, exif=exif)
        return copy.getvalue()
    return _tiff_with_tag(content, tag) if content.startswith((b"II*\0", b"MM\0*")) else content


def _tiff_with_tag(content: bytes, tag: int) -> bytes:
    """Append a directory with one more entry. Pillow cannot rewrite the file, as it lacks 16-bit colour."""
    order = "<" if content.startswith(b"II") else ">"
    (start,) = struct.unpack_from(f"{order}I", content, 4)
    (count,) = struct.unpack_from(f"{order}H", content, start)
    entries = dict(struct.iter_unpack(f"{order}H10s", content[start + 2 : start + 2 + 12 * count]))
    entries[ORIENTATION] = struct.pack(f"{order}HIHH", 3, 1, tag, 0)
    directory = b"".join(struct.pack(f"{order}H10s", *entry) for entry in sorted(entries.items()))
    body = content[8:] + bytes(len(content) % 2)
    header = content[:4] + struct.pack(f"{order}I", 8 + len(body))
    return header + body + struct.pack(f"{order}H", len(entries)) + directory + bytes(4)


def exif_focal(path: Path, image_size: tuple[int, int]) -> float | None:
    """Return the focal length in pixels that a photograph states, or None. The photograph may have been resized."""
    from PIL import Image

    try:
        with Image.open(path) as image:
            tags = image.getexif().get_ifd(_PHOTO_TAGS)
        if tags.get(_FOCAL_IN_35MM):
            focal = float(tags[_FOCAL_IN_35MM]) * math.hypot(*image_size) / _FULL_FRAME_DIAGONAL
        else:
            per_millimetre = float(tags[_SENSOR_RESOLUTION]) / _MILLIMETRES[tags.get(_SENSOR_UNIT, 2)]
            focal = float(tags[_FOCAL]) * per_millimetre * max(image_size) / max(tags[_WIDTH], tags[_HEIGHT])
    except (OSError, KeyError, TypeError, ValueError, ZeroDivisionError, Image.DecompressionBombError):
        return None
    return focal if 0 < focal < math.inf else None
