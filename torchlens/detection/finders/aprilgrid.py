"""Finding Kalibr's AprilGrid."""

import numpy as np
import torch

from torchlens.data.targets import AprilGrid
from torchlens.detection.finders import common, marker_layout, markers
from torchlens.detection.finders.detection import Detection, SearchResult
from torchlens.detection.patterns import pattern_of
from torchlens.detection.subpixel import SmoothedImage, is_confirmed, measure

# Two tags are the fewest that confirm each other.
MIN_TAG_CORNERS = 8


def find(grey: np.ndarray, target: AprilGrid) -> SearchResult:
    seen = markers.read(grey, target.DICTIONARY, range(target.cols * target.rows), is_kalibr=True)
    tags = seen.one_board()
    if marker_layout.first_marker(marker_layout.Neighbours.of([tags]), target) is None:
        return SearchResult(None)
    numbers = (4 * tags.numbers[:, None] + np.arange(4)).ravel()
    rough = tags.corners
    # OpenCV's corners are some pixels off, so each is measured with the shape of its own tag.
    sides = np.stack(
        [rough[:, [1, 1, 2, 2]] - rough[:, [0, 0, 3, 3]], rough[:, [3, 2, 2, 3]] - rough[:, [0, 1, 1, 0]]], 2
    )
    pattern = pattern_of(target)
    positions = target.points[:, :2]
    axes = torch.zeros(len(positions), 2, 2, dtype=torch.float64)
    axes[numbers] = torch.from_numpy(sides.reshape(-1, 2, 2) / target.tag)

    def to_image(own: torch.Tensor, offsets: torch.Tensor) -> torch.Tensor:
        return offsets @ axes[torch.cdist(own, positions).argmin(1)]

    rough = rough.reshape(-1, 2)
    size = float(axes[numbers].norm(dim=-1).median()) * pattern.pitch
    starts = torch.from_numpy(common.refine_corners(grey, rough, np.full(len(rough), max(0.45 * size, 3))))
    measured = measure(SmoothedImage(grey, size, rough), to_image, positions[numbers], starts, pattern.check)
    signs = pattern.signs[numbers] * (pattern.signs[numbers] * measured.contrast.sign()).sum().sign()
    good = is_confirmed(measured, signs, measured.contrast.abs().median() / 2, measured.noise(), pattern.pitch).numpy()
    if good.sum() < MIN_TAG_CORNERS:
        return SearchResult(None)
    pixels = np.full((len(positions), 2), np.nan)
    pixels[numbers[good]] = measured.pixels.numpy()[good]
    return SearchResult(Detection(pixels), is_repeated=seen.has_repeats)
