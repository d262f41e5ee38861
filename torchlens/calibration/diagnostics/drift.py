"""Warning of a focal length or a principal point that changes during a video."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch

from torchlens.calibration.model_selection import effective_variance
from torchlens.calibration.uncertainty import is_video, stretches
from torchlens.solver import Fit, GroupEquations, Groups


@dataclass(frozen=True)
class DriftOptions:
    """When a camera has drifted. The video is divided into stretches, and each gets its own intrinsics.

    Attributes:
        stretches: Their number. Each needs ``min_views`` views.
        focal_share: The focal length must vary by more than this share of itself.
        centre_share: The principal point must vary by more than this share of the image's width.
        significance: And either must vary by more than this many standard deviations.
    """

    stretches: int = 5
    min_views: int = 3
    focal_share: float = 0.005
    centre_share: float = 0.006
    significance: float = 6.0


DRIFT = DriftOptions()


def drift_warnings(fit: Fit, names: Sequence[str]) -> Iterator[str]:
    """``fit`` is one camera's, and ``names`` are those of its views. Only the frames of videos are tested."""
    problem = fit.problem
    count = min(DRIFT.stretches, len(names) // DRIFT.min_views)
    if not is_video(fit, names) or count < 2 or not all(map(problem.layout.is_free, ("fx", "fy"))):
        return
    labels = torch.from_numpy(stretches(names, count)).to(fit.state.shared.device)
    intrinsics = problem.freeing([("fx", "fy"), ("cx",), ("cy",)])
    by_stretch = GroupEquations.from_state(intrinsics, fit.state, Groups(labels, count)).by_group
    inverses = torch.linalg.inv_ex(by_stretch[:, :3, :3])[0]
    changes = (inverses @ by_stretch[:, :3, 3:])[..., 0]
    variances = inverses.diagonal(dim1=1, dim2=2) * effective_variance(fit)
    differences = (changes[:, None] - changes).abs()
    is_significant = differences.square() > DRIFT.significance**2 * (variances[:, None] + variances)
    focal, *centre = torch.where(is_significant, differences, 0.0).amax((0, 1)).tolist()
    if (share := focal / fit.values["fx"]) > DRIFT.focal_share:
        yield (
            f"The focal length changes by about {share:.1%} during the video, so no single camera fits it. Switch off "
            "autofocus and any digital stabilisation, and do not zoom."
        )
    if max(centre) > DRIFT.centre_share * problem.camera.image_size[0]:
        yield (
            f"The principal point moves by about {max(centre):.0f} px during the video, so no single camera fits it. "
            "Switch off optical and digital image stabilisation."
        )
