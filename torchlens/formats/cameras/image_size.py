"""Finding the image size in an OpenCV-style file, where it has many names and sometimes the wrong order."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torchlens.errors import CalibrationError
from torchlens.formats.cameras.unknown_keys import refuse_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import maybe_numbers, number, numbers
from torchlens.geometry.camera import Camera, checked_size

_SURE_SIDES = (("imagewidth", "imageheight"), ("imgwidth", "imgheight"), ("framewidth", "frameheight"))
_PAIRS = ("imagesize", "cameraresolution", "resolution", "imgsize", "framesize", "imagedimensions", "dim")
_SHAPES = ("imageshape", "imgshape", "frameshape", "shape")
# These may as well be a board's.
_LOOSE_SIDES = (("width", "height"), ("w", "h"))
KEYS = (*_PAIRS, *_SHAPES, "size", *(side for pair in (*_SURE_SIDES, *_LOOSE_SIDES) for side in pair))
WINDOW_KEYS = ("binningx", "binningy")
# A size looks swapped if that brings the image's centre this many times nearer the principal point, from this share of
# the diagonal away.
_NEARER, _OFF_CENTRE = 3.0, 0.08


def _pair(value: Any) -> list[float]:
    if isinstance(value, dict) and "width" in value:
        return [number(value.get(side), f"The image {side}") for side in ("width", "height")]
    if isinstance(value, str):
        value = value[:100].replace("x", " ")
    return numbers(value, "The image size", 2)


def _off_centre(size: Sequence[float], centre: Sequence[float]) -> float:
    return math.hypot(size[0] / 2 - centre[0], size[1] / 2 - centre[1])


def _stated(entry: Mapping[str, Any], centre: Sequence[float]) -> list[float] | None:
    def sides(names: Sequence[tuple[str, str]]) -> list[list[float]]:
        return [[number(entry.get(key), f"The image's {key}") for key in pair] for pair in names if pair[0] in entry]

    if found := sides(_SURE_SIDES) or [_pair(entry[key]) for key in _PAIRS if key in entry]:
        return found[0]
    for key in entry.keys() & _SHAPES:  # Some programs store an array's shape, and some reverse it.
        first, second = numbers(entry[key], key, 2, 3)[:2]
        return min([second, first], [first, second], key=lambda size: _off_centre(size, centre))
    loose = sides(_LOOSE_SIDES)
    if "size" in entry and len(maybe_numbers(entry["size"]) or ()) != 1:
        loose.append(_pair(entry["size"]))
    return next((size for size in loose if centre[0] < 2 * size[0] and centre[1] < 2 * size[1]), None)


def image_size(entry: Mapping[str, Any], centre: Sequence[float], hints: Hints) -> tuple[int, int]:
    """Return (width, height). ``entry`` has normalised keys, and ``centre`` is the principal point."""
    size = _stated(entry, centre)
    if size is None:
        return hints.size(None)
    width, height = checked_size(size)
    off = _off_centre(size, centre)
    if off > max(_NEARER * _off_centre((height, width), centre), _OFF_CENTRE * math.hypot(*size)):
        if hints.image_size is not None and checked_size(hints.image_size) == (height, width):
            return height, width
        if hints.image_size is None:
            raise CalibrationError(
                f"Its size reads as {width} x {height}, but its principal point suits {height} x {width}. Add "
                f"image_size=[{height},{width}] if the file gives rows first, or else image_size=[{width},{height}]."
            )
    return width, height


def windowed(camera: Camera, entry: Mapping[str, Any], hints: Hints) -> Camera:
    """ROS states the whole sensor's camera, and beside it the region and the binning of the images."""
    bins = [max(int(number(entry.get(key, 1), key)), 1) for key in WINDOW_KEYS]
    region = entry.get("roi")
    names = ("x_offset", "y_offset", "width", "height")
    left = 0
    top = 0
    (width, height) = camera.image_size
    if isinstance(region, dict) and "x_offset" in region:
        refuse_unknown_keys(region, (*names, "do_rectify"))
        left, top, across, down = (int(number(region.get(name, 0), f"roi's {name}")) for name in names)
        width, height = across or width, down or height
    if (left, top, (width, height), bins) == (0, 0, camera.image_size, [1, 1]):
        return camera
    size = width // bins[0], height // bins[1]
    if (
        min(size) < 1
        or min(left, top) < 0
        or left + width > camera.image_size[0]
        or top + height > camera.image_size[1]
    ):
        raise CalibrationError("Its roi and binning do not lie within its image.")
    hints.warn(
        "Its roi and binning were applied, so the camera is for images of {} x {}, not {} x {}.".format(
            *size, *camera.image_size
        )
    )
    return camera.crop(left, top, size[0] * bins[0], size[1] * bins[1], tied=False).resize(size, tied=False)
