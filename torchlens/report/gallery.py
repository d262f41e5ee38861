"""Thumbnails of the photographs, with their detected points."""

import io
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from torchlens.calibration import Calibration
from torchlens.detection import NOT_THE_TARGET, Photograph
from torchlens.errors import counted
from torchlens.report.figures import array

USED, REJECTED, MISSED = "#19d63c", "#ff2a1a", "#ffb000"
# Marks are drawn this many times larger and then reduced, to smooth them.
_FINE = 2


class Tile(NamedTuple):
    name: str
    caption: str
    jpeg: bytes
    used: bool


def _shows_target(photograph: Photograph) -> bool:
    return len(photograph.pixels) > 0 and photograph.skipped != NOT_THE_TARGET


def without_target(result: Calibration) -> list[tuple[str, str]]:
    """Return the photographs that do not show the target, each with the reason. They may be private."""
    return [(each.name, each.skipped) for each in result.photographs if not _shows_target(each)]


def tiles(result: Calibration) -> Iterator[Tile]:
    observations = result.observations
    none = np.zeros((0, 2))
    views = {name: view for view, name in enumerate(observations.names)}
    rms = result.view_rms.tolist()
    for photograph in filter(_shows_target, result.photographs):
        view = views.get(photograph.name)
        if view is None:
            reason = photograph.skipped or result.skipped.get(photograph.name)
            marks = (none, photograph.pixels) if reason else (photograph.pixels, none)
            caption = f"Skipped: {reason}" if reason else "Held out"
        else:
            pixels = observations.image_points[view]
            inliers = result.inliers[view]
            marks = array(pixels[inliers]), array(pixels[observations.seen[view] & ~inliers])
            facts = [counted(len(marks[0]), "point"), f"{rms[view]:.2f} px"]
            facts += [
                f"{len(p)} {kind}" for kind, p in (("rejected", marks[1]), ("missed", photograph.missed)) if len(p)
            ]
            if not observations.origin_known[view]:
                facts.append("origin unknown")
            caption = ", ".join(facts)
        yield Tile(photograph.name, caption, _drawn(photograph, *marks), view is not None)


def picture(result: Calibration, view: int) -> np.ndarray | None:
    own = [each for each in result.photographs if each.name == result.observations.names[view]]
    return np.array(Image.open(io.BytesIO(own[0].thumbnail))) if own else None


def _drawn(photograph: Photograph, used: np.ndarray, rejected: np.ndarray) -> bytes:
    small = Image.open(io.BytesIO(photograph.thumbnail)).convert("RGB")
    image = small.resize((small.width * _FINE, small.height * _FINE), Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(image)
    scale = np.array(image.size) / photograph.size
    dot, mark = (2.2 if len(used) < 300 else 1.2) * _FINE, 4.5 * _FINE
    for x, y in (used + 0.5) * scale:
        pen.ellipse((x - dot, y - dot, x + dot, y + dot), fill=USED)
    for x, y in (photograph.missed + 0.5) * scale:
        pen.ellipse((x - mark, y - mark, x + mark, y + mark), outline=MISSED, width=2 * _FINE)
    for x, y in (rejected + 0.5) * scale:
        for lean in (mark, -mark):
            pen.line((x - mark, y - lean, x + mark, y + lean), fill=REJECTED, width=2 * _FINE)
    file = io.BytesIO()
    image.reduce(_FINE).save(file, "JPEG", quality=82, subsampling=0)
    return file.getvalue()
