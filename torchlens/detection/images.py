"""Finding, reading and writing photographs, in the sensor's orientation and their own bit depth."""

import io
import os
import threading
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torchlens import limits
from torchlens.errors import CalibrationError
from torchlens.files import PathLike, natural_order, read_bytes, write_whole

SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp")
# Warning filters belong to the whole process. Two threads that swap them at once can leave every warning off.
_FILTERS = threading.Lock()


def is_image(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def find_images(sources: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files given, and the photographs in the folders given, with img2 before img10."""
    paths = [Path(sources)] if isinstance(sources, str | os.PathLike) else [Path(source) for source in sources]
    found: list[Path] = []
    for path in paths:
        if not path.exists():
            raise CalibrationError(f"{path} does not exist.")
        if path.is_dir():
            files = (p for p in path.iterdir() if is_image(p) and p.is_file() and not p.name.startswith("."))
            found += sorted(files, key=lambda file: natural_order(file.name))
        else:
            found.append(path)
    if not found:
        where = ", ".join(str(path.absolute()) for path in paths) or "an empty list"
        raise CalibrationError(f"No images in {where}. Looked for {', '.join(SUFFIXES)}, but not in subfolders.")
    return list(dict.fromkeys(found))


def _header_size(content: bytes) -> tuple[int, int] | None:
    """The size that the header claims, read without decoding any pixel."""
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin, TiffImagePlugin, WebPImagePlugin

    readers = (
        JpegImagePlugin.JpegImageFile,
        PngImagePlugin.PngImageFile,
        TiffImagePlugin.TiffImageFile,
        BmpImagePlugin.BmpImageFile,
        WebPImagePlugin.WebPImageFile,
    )
    for reader in readers:
        try:
            with _FILTERS, warnings.catch_warnings(action="ignore"):
                return reader(io.BytesIO(content)).size
        except Exception:  # Each reader has its own way of saying "not my format".
            continue
    return None


def _tiff_orientation(content: bytes) -> int:
    """OpenCV applies a TIFF's orientation tag whatever it is asked, so we must know it to undo it."""
    from PIL import TiffImagePlugin

    if content[:2] not in (b"II", b"MM"):
        return 1
    return int(TiffImagePlugin.TiffImageFile(io.BytesIO(content)).tag_v2.get(274, 1))


def read_image(path: PathLike) -> np.ndarray:
    """``(H, W)`` or ``(H, W, C)`` in OpenCV's channel order, ignoring any EXIF rotation."""
    import cv2

    content = read_bytes(path, limits.IMAGE_FILE_BYTES)
    size = _header_size(content)
    if size is None:
        raise CalibrationError(f"{path} is not a JPEG, PNG, TIFF, BMP or WebP image.")
    if size[0] * size[1] > limits.IMAGE_PIXELS:
        raise CalibrationError(f"{path} is {size[0]} x {size[1]}, past the limit of {limits.IMAGE_PIXELS:,} pixels.")
    try:
        image = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        image = None
    if image is None:
        raise CalibrationError(f"{path} is damaged, and cannot be decoded.")
    orientation = _tiff_orientation(content)
    image = image[:, ::-1] if orientation in (2, 3, 6, 7) else image
    image = image[::-1] if orientation in (3, 4, 7, 8) else image
    return np.ascontiguousarray(image.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else image)


def write_image(path: Path, image: np.ndarray) -> None:
    import cv2

    options = {".jpg": [cv2.IMWRITE_JPEG_QUALITY, 98], ".jpeg": [cv2.IMWRITE_JPEG_QUALITY, 98]}
    if not is_image(path):
        raise CalibrationError(f"Cannot write {path}: an image's name ends in one of {', '.join(SUFFIXES)}.")
    done, content = cv2.imencode(path.suffix.lower(), image, options.get(path.suffix.lower(), []))
    if not done:
        raise CalibrationError(f"Cannot encode {path}.")
    write_whole(path, content.tobytes())


def to_grey(image: np.ndarray) -> np.ndarray:
    """8-bit grey. Deeper images are stretched, since 10 or 12 bits often sit in 16."""
    import cv2

    if image.ndim == 3:
        colour = image.astype(np.float32) if image.dtype not in (np.uint8, np.uint16) else image
        image = cv2.cvtColor(colour[..., :3], cv2.COLOR_BGR2GRAY) if image.shape[2] >= 3 else image[..., 0]
    if image.dtype == np.uint8:
        return np.ascontiguousarray(image)
    low, high = np.percentile(image[::4, ::4], [0.01, 99.99])
    return np.clip((image.astype(np.float32) - low) * (255 / max(high - low, 1e-12)) + 0.5, 0, 255).astype(np.uint8)
