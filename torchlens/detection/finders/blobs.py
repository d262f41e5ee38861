"""Finding the elliptical blobs and the small spots in an image, which may be the dots of a target."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchlens.detection.opencv import cv2


@dataclass(frozen=True)
class BlobOptions:
    """What counts as a blob.

    Attributes:
        thresholds: The number of grey levels at which the image is cut. A blob must show at two of them.
        min_area: In square pixels. Smaller dots are found as spots.
        min_ellipticity: A contour's area, over that of the ellipse with its moments. A square has 0.955.
        max_axis_ratio: The most that a dot is foreshortened.
        min_spot_contrast: In grey levels, between a spot and its surroundings.
        max_count: The most blobs that are kept, which bounds the time.
    """

    thresholds: int = 16
    min_area: float = 10.0
    min_ellipticity: float = 0.965
    max_axis_ratio: float = 5.0
    min_spot_contrast: float = 6.0
    max_count: int = 12_000


BLOBS = BlobOptions()
_SPOT_RADIUS = 2


class Blobs(NamedTuple):
    """The blobs of one polarity."""

    centres: np.ndarray  # (K, 2)
    shapes: np.ndarray  # (K, 2, 2): the covariance of each blob's area; a spot's is the identity

    @property
    def radii(self) -> np.ndarray:
        return 2 * np.linalg.det(self.shapes) ** 0.25

    def take(self, index: np.ndarray) -> "Blobs":
        return Blobs(self.centres[index], self.shapes[index])


def ellipses(image: np.ndarray) -> tuple[Blobs, Blobs]:
    """Return the dark blobs and the bright ones, from an image whose contrast is stretched.

    Thresholds at many levels find the dots however the light varies. Those that touch the border are left out.
    """
    height, width = image.shape
    found: dict[bool, list[list[float]]] = {True: [], False: []}
    for level in (np.arange(BLOBS.thresholds) + 0.5) * (255 / BLOBS.thresholds):
        light = cv2.threshold(image, level, 1, cv2.THRESH_BINARY)[1]
        for contour in cv2.findContours(light, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
            if len(contour) < 10 or abs(area := cv2.contourArea(contour, True)) < BLOBS.min_area:
                continue
            if len(contour) ** 2 > 25 * abs(area):  # This quick test removes most clutter.
                continue
            left, top, across, down = cv2.boundingRect(contour)
            if min(left, top) > 0 and left + across < width and top + down < height:
                m = cv2.moments(contour)
                # The contour of a hole, which is a dark blob, runs clockwise.
                found[area > 0].append([m["m00"], m["m10"], m["m01"], m["mu20"], m["mu11"], m["mu11"], m["mu02"]])
    return _merged(np.array(found[True]).reshape(-1, 7)), _merged(np.array(found[False]).reshape(-1, 7))


def _merged(moments: np.ndarray) -> Blobs:
    """Return one blob for each group of concentric elliptical contours."""
    areas = moments[:, 0]
    contours = Blobs(moments[:, 1:3] / areas[:, None], (moments[:, 3:] / areas[:, None]).reshape(-1, 2, 2))
    minor, major = np.linalg.eigvalsh(contours.shapes).T
    is_ellipse = areas > BLOBS.min_ellipticity * np.pi * contours.radii**2
    contours = contours.take(is_ellipse & (major < BLOBS.max_axis_ratio**2 * minor))
    contours = contours.take(contours.centres[:, 0].argsort())
    radii = contours.radii
    u, v = contours.centres.T
    reach = np.maximum(0.3 * radii, 1.5)
    firsts, lasts = np.searchsorted(u, u - reach), np.searchsorted(u, u + reach)
    is_free = np.ones(len(u), bool)
    centres, shapes, counts = [], [], []
    for index in np.argsort(-radii):
        if not is_free[index]:
            continue
        near = slice(firsts[index], lasts[index])
        group = firsts[index] + np.flatnonzero(is_free[near] & (np.abs(v[near] - v[index]) < reach[index]))
        is_free[group] = False
        if len(group) >= 2:
            # The outermost and the innermost contours follow the light and the noise, and not the dot's edge.
            middle = group[radii[group].argsort()][len(group) // 5 : len(group) - len(group) // 5]
            centres.append(contours.centres[middle].sum(0) / len(middle))
            shapes.append(contours.shapes[middle[len(middle) // 2]])
            counts.append(len(group))
    strongest = np.argsort(-np.array(counts), kind="stable")[: BLOBS.max_count]
    return Blobs(np.array(centres).reshape(-1, 2), np.array(shapes).reshape(-1, 2, 2)).take(strongest)


def spots(image: np.ndarray) -> Blobs:
    """Return the bright spots that are a few pixels across, such as LEDs, each at the centroid of its light."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8)
    # A spot is brighter than a whole ring around it, unlike a point on an edge, a line or a corner.
    ring = np.pad(np.zeros((2 * _SPOT_RADIUS + 1,) * 2, np.uint8), 1, constant_values=1)
    ring[:: len(ring) - 1, :: len(ring) - 1] = 0
    surroundings = cv2.dilate(smooth, ring)
    is_peak = (smooth >= cv2.dilate(smooth, np.ones((3, 3)))) & (smooth > surroundings + BLOBS.min_spot_contrast / 2)
    is_peak[1:] &= ~is_peak[:-1]  # A saturated spot has several equal peaks.
    is_peak[:, 1:] &= ~is_peak[:, :-1]
    inner = (slice(_SPOT_RADIUS + 2, -_SPOT_RADIUS - 2),) * 2
    peaks = np.argwhere(is_peak[inner]) + _SPOT_RADIUS + 2
    contrast = (smooth - surroundings)[tuple(peaks.T)]
    peaks = peaks[np.argsort(-contrast, kind="stable")[: BLOBS.max_count]]
    offsets = np.argwhere(np.ones((2 * _SPOT_RADIUS + 1,) * 2)) - _SPOT_RADIUS
    levels = smooth[tuple((peaks[:, None] + offsets).transpose(2, 0, 1))]
    weights = np.maximum(levels - surroundings[tuple(peaks.T)][:, None], 0)
    centres = peaks + weights @ offsets / weights.sum(1, keepdims=True)
    return Blobs(centres[:, ::-1].astype(np.float64), np.tile(np.eye(2), (len(peaks), 1, 1)))
