"""The pictures of a calibration from straight lines."""

import io
import math
from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from torchlens.calibration.lines import Line, LineCalibration
from torchlens.errors import CalibrationError, counted
from torchlens.geometry.camera import Camera
from torchlens.nn.warps import Undistort
from torchlens.report.figures import array, as_image, heat_map, single
from torchlens.report.gallery import REJECTED, USED, Tile

# The longer side of each picture. Lines are drawn this many times larger and then reduced, to smooth them.
_SIDE, _FINE = 580, 2


def plot_line_uncertainty(result: LineCalibration) -> Figure:
    figure, axes = single("Uncertainty")
    pixels = result.camera.pixel_grid(64, 48)
    values, valid = result.uncertainty(pixels)
    is_shown = valid & (result.camera.unproject(pixels)[0][..., 2] > 0)
    heat_map(figure, axes, pixels, values, is_shown, "expected error (px)")
    gap = np.full((1, 2), math.nan)
    used = np.concatenate([part for line in result.lines if line.used for part in (line.pixels, gap)])
    axes.plot(*used.T, color="white", alpha=0.5, linewidth=0.5)
    as_image(axes, result.camera.image_size)
    return figure


def _photograph(result: LineCalibration, name: str, size: tuple[int, int]) -> Image.Image:
    """Return a small grey copy, or a plain background for a user's own lines and for a file that is gone."""
    try:
        grey = result._input.read(name)
    except (CalibrationError, OSError):
        grey = None
    return Image.new("L", size, 60) if grey is None else Image.fromarray(grey).resize(size, Image.Resampling.LANCZOS)


def _drawn(photograph: Image.Image, lines: list[Line], points: list[np.ndarray]) -> Image.Image:
    image = photograph.convert("RGB").resize((photograph.width * _FINE, photograph.height * _FINE))
    pen = ImageDraw.Draw(image)
    for line, own in sorted(zip(lines, points), key=lambda pair: pair[0].used):
        own = (own + 0.5) * _FINE
        # The gaps between joined pieces stay open, since a chord across one would not follow the line.
        steps = np.linalg.norm(np.diff(line.pixels, axis=0), axis=-1)
        for piece in np.split(own, np.flatnonzero(steps > 3 * np.median(steps)) + 1):
            if np.isfinite(piece).all():
                pen.line(piece.ravel().tolist(), USED if line.used else REJECTED, 3 if line.used else 2)
    return image.reduce(_FINE)


def _undistorted(points: np.ndarray, camera: Camera, pinhole: Camera) -> np.ndarray:
    rays, has_ray = camera.unproject(torch.from_numpy(points))
    pixels, valid = pinhole.project(rays)
    return array(torch.where((has_ray & valid)[:, None], pixels.clamp(-1e4, 1e4), math.nan))


def line_tiles(result: LineCalibration) -> Iterator[Tile]:
    """Yield each photograph whose lines were used, as taken on the left and undistorted on the right."""
    full = result._uncertainty.selected.camera
    width, height = (max(round(side * _SIDE / max(full.image_size)), 2) for side in full.image_size)
    camera = full.resize((width, height))
    undistort = Undistort(camera, "keep_all")
    by_image: dict[str, list[Line]] = {name: [] for name in result._input.names}
    for line in result.lines:
        by_image[line.image].append(line)
    for name, lines in by_image.items():
        if not (used := sum(line.used for line in lines)):
            continue
        before = _photograph(result, name, (width, height))
        after = undistort(torch.from_numpy(np.array(before))[None, None])[0][0, 0]
        points = [(line.pixels + 0.5) * [width, height] / full.image_size - 0.5 for line in lines]
        straight = _undistorted(np.concatenate([np.zeros((0, 2)), *points]), camera, undistort.target)
        pair = Image.new("RGB", (2 * width + 8, height), "white")
        pair.paste(_drawn(before, lines, points))
        straightened = np.split(straight, np.cumsum([len(each) for each in points], dtype=int))
        pair.paste(_drawn(Image.fromarray(array(after)), lines, straightened), (width + 8, 0))
        file = io.BytesIO()
        pair.save(file, "JPEG", quality=82, subsampling=0)
        yield Tile(name, f"{counted(used, 'line')} used, {len(lines) - used} rejected", file.getvalue(), True)
