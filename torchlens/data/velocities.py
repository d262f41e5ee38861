"""Image velocities and accelerations, by finite differences over neighbouring frames."""

import re
from collections.abc import Mapping

import numpy as np
import torch

from torchlens.data.observations import Observations

# A video's frame is named as in film.mp4:120.
VIDEO_FRAME = re.compile(r"(.*\.\w+):(\d+)")
_LAST_NUMBER = re.compile(r"(^-\d{1,9}|\d{1,9})(?:\.[A-Za-z]\w*)?$")
# Views are consecutive frames only if their second differences are under this share of their first ones, at the median.
_MAX_ROUGHNESS = 0.6
# And only if this share of them has a neighbour on both sides.
_MIN_CONSECUTIVE = 0.7


def frame_number(name: str) -> int | None:
    """Return the number at the end of a view's name, before any file suffix. A name may be a negative number."""
    match = _LAST_NUMBER.search(name)
    return None if match is None else int(match[1])


def motion_from(displacements: Mapping[float, np.ndarray]) -> np.ndarray:
    """Return the velocities and the accelerations ``(N, 4)``, from displacements ``(N, 2)`` by their times.

    They are those of the polynomial through each point's displacements. NaN displacements are left out.
    """
    times = np.array(list(displacements))
    stacked = np.stack(list(displacements.values()))
    known = np.isfinite(stacked[..., 0])
    motion = np.zeros((stacked.shape[1], 2, 2))
    for pattern in np.unique(known, axis=1).T:
        if count := int(pattern.sum()):
            points = (known == pattern[:, None]).all(0)
            powers = np.vander(times[pattern], count + 1, increasing=True)[:, 1:]
            derivatives = np.linalg.inv(powers)[:2] * np.array([[1], [2]])[:count]
            motion[points, :count] = np.einsum("dt,tnc->ndc", derivatives, stacked[pattern][:, points])
    return motion.reshape(-1, 4)


def with_velocities_from_neighbours(observations: Observations) -> Observations:
    """If the views are numbered like consecutive frames, and move smoothly, return them with their velocities."""
    numbers = [frame_number(name) for name in observations.names]
    rows = {number: row for row, number in enumerate(numbers) if number is not None}
    inner = [number for number in rows if number - 1 in rows and number + 1 in rows]
    if len(rows) < len(numbers) or len(inner) < max(_MIN_CONSECUTIVE * len(rows), 5):
        return observations
    points = observations.target_points.detach().cpu().numpy()
    pixels = torch.where(observations.seen[..., None], observations.image_points.detach(), torch.nan).cpu().numpy()

    def displacement(number: int, step: int) -> np.ndarray:
        if (other := rows.get(number + step)) is None:
            return np.full(pixels.shape[1:], np.nan)
        is_same_point = (points[other] == points[rows[number]]).all(-1, keepdims=True)
        return np.where(is_same_point, pixels[other] - pixels[rows[number]], np.nan)

    def size(vectors: np.ndarray) -> float:
        lengths = np.linalg.norm(vectors, axis=-1)
        return float(lengths[np.isfinite(lengths)].mean()) if np.isfinite(lengths).any() else np.inf

    sample = sorted(inner)[:: len(inner) // 32 + 1]
    speed = np.median([size(displacement(number, 1)) for number in sample])
    roughness = np.median([size(displacement(number, 1) + displacement(number, -1)) for number in sample])
    if not roughness < _MAX_ROUGHNESS * speed < np.inf:
        return observations
    motion = np.zeros((*pixels.shape[:2], 4))
    for number, row in rows.items():
        # A far larger displacement means that the target's points are in another order in that frame.
        steps = {float(step): displacement(number, step) for step in (-2, -1, 1, 2)}
        if steps := {step: each for step, each in steps.items() if size(each) < 5 * speed * abs(step)}:
            motion[row] = motion_from(steps)
    moving = observations[:]
    moving.velocities, moving.accelerations = torch.from_numpy(motion).to(observations.seen.device).split(2, -1)
    return moving
