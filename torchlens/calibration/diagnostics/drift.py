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
        significance: And they must vary by more than this many standard deviations, in that order. A moved principal
            point looks almost like a rotation, so the board's own errors imitate it more easily.
    """

    stretches: int = 5
    min_views: int = 3
    focal_share: float = 0.005
    centre_share: float = 0.006
    significance: tuple[float, float] = (4.5, 6.0)


DRIFT = DriftOptions()


def drift_warnings(fit: Fit, names: Sequence[str]) -> Iterator[str]:
    """``fit`` is one camera's, and ``names`` are those of its views. Only the frames of videos are tested."""
    problem = fit.problem
    count = min(DRIFT.stretches, len(names) // DRIFT.min_views)
    if not is_video(fit, names) or count < 2 or not all(map(problem.layout.is_free, ("fx", "fy"))):
        return
    labels = torch.from_numpy(stretches(names, count)).to(fit.state.shared.device)
    intrinsics = problem.freeing([("fx", "fy"), ("cx",), ("cy",)])
    views = Groups(torch.arange(len(names), device=labels.device), len(names))
    by_view = GroupEquations.from_state(intrinsics, fit.state, views).by_group[:, :3]
    by_stretch = by_view.new_zeros(count, 3, 4).index_add_(0, labels, by_view)
    inverses = torch.linalg.inv_ex(by_stretch[..., :3])[0]
    changes = (inverses @ by_stretch[..., 3:])[..., 0]
    # Each stretch's variance comes from the noise or, if that is more, from a jackknife over its own views.
    others = by_stretch[labels] - by_view
    replicates = torch.linalg.solve_ex(others[..., :3], others[..., 3])[0]
    scatter = torch.zeros_like(changes).index_add_(0, labels, (replicates - changes[labels]).square())
    variances = torch.maximum(inverses.diagonal(dim1=1, dim2=2) * effective_variance(fit), scatter)
    differences = (changes[:, None] - changes).abs()
    limits = changes.new_tensor([DRIFT.significance[0], DRIFT.significance[1], DRIFT.significance[1]])
    is_significant = differences.square() > limits.square() * (variances[:, None] + variances)
    focal, *centre = torch.where(is_significant, differences, 0.0).amax((0, 1)).tolist()
    if (share := focal / fit.values["fx"]) > DRIFT.focal_share:
        yield (
            f"The focal length seems to change by about {share:.1%} during the video, so no single camera fits it. "
            "Switch off autofocus and any digital stabilisation, and do not zoom."
        )
    if max(centre) > DRIFT.centre_share * problem.camera.image_size[0]:
        yield (
            f"The principal point seems to move by about {max(centre):.0f} px during the video, so no single camera "
            "fits it. Switch off optical and digital image stabilisation."
        )
