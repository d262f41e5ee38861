"""A start for any lens and any target, with no guess from the user."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.start import linear_pose
from torchlens.calibration.start.posing import linear_state, reseat
from torchlens.calibration.start.soft import soft_fit
from torchlens.geometry.camera import Camera
from torchlens.models.catalog import Model
from torchlens.models.projections import Stereographic
from torchlens.solver import ROUGH, Fit, Problem, State, Views, solve

# Focal lengths over the half diagonal: from a 260-degree fisheye to a 2-degree telephoto.
SWEEP = (0.22, 60.0, 20)
SURVEY_VIEWS = 12
_FOCAL_AND_BEND = (("fx", "fy"), ("k1",))
_EVERYTHING = (("fx",), ("fy",), ("cx",), ("cy",), ("k1",), ("k2",))


class Sketch(NamedTuple):
    """What any model can start from: the true focal lengths, the principal point, and the poses in ``state``."""

    fx: float
    fy: float
    cx: float
    cy: float
    state: State
    others: Mapping[str, float] = MappingProxyType({})  # values of the stages before the camera

    @classmethod
    def of(cls, survey: Fit) -> "Sketch":
        camera, values = survey.problem.camera, survey.values
        flattening = [values[name] for name in camera.projection.names]
        scale = float(camera.projection.with_coefficients(flattening).axis_scale()) if flattening else 1.0
        others = {name: value for name, value in values.items() if name not in camera.names}
        fx, fy = abs(values["fx"]) * scale, abs(values["fy"]) * scale
        return cls(fx, fy, values["cx"], values["cy"], survey.state, others)

    def views(self, index: Any) -> "Sketch":
        return self._replace(state=self.state.views(index))


def stereographic_poses(views: Views, focal: Tensor, centre: Tensor, robust: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Poses for focal lengths ``(T,)`` and centres ``(T, 2)``, and the mean log of their pixel errors."""
    x, y = ((p - c[:, None, None]) / focal[:, None, None] for p, c in zip((views.u, views.v), centre.T))
    across, along = Stereographic().lift(x * x + y * y, x)
    rotation, translation, miss = linear_pose.best_pose(
        views, torch.stack([x * across, y * across, along], -2), views.weight, robust
    )
    shrink = (across * views.weight).sum(-1) / views.weight.sum(-1)
    return rotation, translation, (miss * (focal[:, None] / shrink).square() + 1e-6).log().nanmean(1)


def sweep_focals(image_size: tuple[int, int], like: Tensor) -> Tensor:
    low, high, count = SWEEP
    return math.hypot(*image_size) / 2 * torch.logspace(math.log10(low), math.log10(high), count).to(like)


def survey(views: Views, image_size: tuple[int, int], robust: bool) -> Fit:
    """Fit a lens that can be anything from telephoto to fisheye, to learn the poses and the focal length.

    Focal lengths are swept under the stereographic projection, about the image's centre and the
    data's, and the best are refined side by side on a few views.
    """
    with torch.device("cpu"):
        camera = Camera.from_model(Model("radial", "stereographic", terms=2), image_size, fx=1.0).to(views.u.device)
    few = views.views(views.spread(SURVEY_VIEWS)).thinned()
    middle = torch.stack([(p * views.weight).sum() for p in (views.u, views.v)]) / views.weight.sum()
    focals = sweep_focals(image_size, views.u)
    problem = Problem.of(camera, few.repeated(2))
    layout, starts = problem.layout, []
    for centre in (camera.centre.detach(), middle):
        rotation, translation, score = stereographic_poses(
            few.repeated(len(focals)), focals, centre.expand(len(focals), 2), robust
        )
        best = score.argmin()[None]
        intrinsics = torch.cat([focals[best], focals[best], centre])
        shared = layout.put(layout.vector({}, centre), ("fx", "fy", "cx", "cy"), intrinsics)
        starts.append(State(shared, rotation[best], translation[best]))
    state = State(*(torch.cat(parts) for parts in zip(*starts)))

    # One flat view cannot place the principal point, and is only allowed if the user has fixed it.
    everything = _EVERYTHING if views.u.shape[1] > 1 or not views.flat.all() else _FOCAL_AND_BEND
    for free in (_FOCAL_AND_BEND, everything):
        fit = _rough(problem.freeing(free), state, robust)
        state = fit.state
    sane = (layout.take(state.shared, "fx", "fy") > 0).all(1)
    best = torch.where(sane, fit.normal.cost, torch.inf).argmin()[None]
    shared = state.shared[best] if sane.any() else starts[0].shared
    problem = Problem.of(camera, views, everything)
    fit = _rough(problem, linear_state(problem, shared, robust), robust)
    return reseat(fit, ROUGH) if (layout.take(fit.state.shared, "fx", "fy") > 0).all() else fit


def _rough(problem: Problem, state: State, robust: bool) -> Fit:
    return soft_fit(problem, state) if robust else solve(problem, state, ROUGH, 30)
