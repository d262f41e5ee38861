"""Which views can fix a pose."""

from collections.abc import Mapping

import torch

from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError, counted
from torchlens.solver import FLAT, Views

# A view narrower than this share of its length is treated as a line.
LINE = 1e-3
MIN_POINTS = 4


def usable(observations: Observations) -> tuple[Observations, Views, dict[str, str]]:
    """The views that can fix a pose, and why each of the others cannot."""
    if not isinstance(observations, Observations):
        raise CalibrationError(f"Expected Observations, got {type(observations).__name__}. See tl.load_observations.")
    if len(observations) == 0:
        raise CalibrationError("Too few views: there are none.")
    views = Views.of(observations)
    used = (views.weight[0] > 0).double()[:, None]
    count = used.sum(-1, keepdim=True)
    pixels = torch.stack([views.u[0], views.v[0]], 1)
    pixels = (pixels - (pixels * used).sum(-1, keepdim=True) / count.clamp(min=1)) * used
    facts = torch.cat([count[:, 0], views.extent[0], (pixels @ pixels.mT).flatten(1)], -1).tolist()
    skipped = {}
    for index, (points, length, width, thickness, uu, uv, _, vv) in enumerate(facts):
        if points < (MIN_POINTS if thickness <= FLAT * length else MIN_POINTS + 2):
            skipped[index] = f"it has only {counted(int(points), 'point')}"
        elif width <= LINE * length:
            skipped[index] = "its target points lie on one line"
        elif uu * vv - uv * uv <= (LINE * (uu + vv)) ** 2 + 1e-12:
            skipped[index] = "its pixels lie on one line"
    reasons = {observations.names[index]: reason for index, reason in skipped.items()}
    if len(skipped) == len(observations):
        name, reason = next(iter(reasons.items()))
        raise CalibrationError(f"Too few views: none of the {len(observations)} can be used. View {name}: {reason}.")
    if skipped:
        kept = [index for index in range(len(observations)) if index not in skipped]
        observations, views = observations[kept], views.views(kept)
    return observations, views, reasons


def skip_notices(skipped: Mapping[str, str]) -> list[str]:
    """A sentence for each view that was left out, from the reasons by name."""
    return [f"Skipped view {name}: {reason}." for name, reason in skipped.items()]
