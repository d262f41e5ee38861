"""Fitting cameras to fields of rays, such as a network predicts."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration.options import CalibrationOptions, ModelLike, as_model
from torchlens.calibration.outliers import OUTLIERS, RAYLEIGH_MEDIAN
from torchlens.calibration.setup import ModelSetup
from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera, checked_size
from torchlens.models.spline import Spline
from torchlens.numerics import modes
from torchlens.numerics.devices import follows_its_inputs, nanmedian
from torchlens.numerics.points import as_tensor
from torchlens.solver import COARSE, TOLERANCE, CameraStage, Fit, Problem, State, Views, differentiable_lens, solve


@dataclass(frozen=True)
class RayFitOptions:
    """Settings of the fit.

    Attributes:
        max_perspective_angle: In radians. Rays further off the axis are left out of a perspective model's fit.
        reweighting_rounds: The rounds of the first, linear fit, which each lower the weights of outliers.
        rejection_rounds: The most rounds of choosing the inliers and fitting the model to them.
        layout_rounds: The most rounds of laying out a lens whose basis depends on the fitted camera.
        min_prior_noise: In pixels. A lens's own prior is weighted for at least this much noise.
    """

    max_perspective_angle: float = math.radians(88)
    reweighting_rounds: int = 12
    rejection_rounds: int = 5
    layout_rounds: int = 8
    min_prior_noise: float = 0.01


RAY_FIT = RayFitOptions()


def _is_grid(pixels: Tensor) -> bool:
    """Return whether pixels ``(A, B, 2)`` are the rows of one image, and not a batch of lists."""
    return len(pixels) > 1 and bool((pixels[..., 1] == pixels[:, :1, 1]).all() and pixels[0, 0, 1] != pixels[1, 0, 1])


def _as_lists(rays: Tensor, pixels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """Return rays ``(B, N, 3)``, pixels ``(B, N, 2)``, weights ``(B, N)``, and whether a batch was given."""
    shapes = f"got {tuple(rays.shape)}, {tuple(pixels.shape)} and {tuple(weights.shape)}"
    refusal = CalibrationError(
        f"rays are (N, 3), (H, W, 3) or a batch of either, and pixels (..., 2) and weights broadcast to them; {shapes}."
    )
    if rays.ndim not in (2, 3, 4) or rays.shape[-1] != 3 or pixels.shape[-1:] != (2,):
        raise refusal
    try:
        pixels, weights = pixels.expand(*rays.shape[:-1], 2), weights.expand(rays.shape[:-1])
    except RuntimeError:
        raise refusal from None
    is_batch = rays.ndim == 4 or (rays.ndim == 3 and not _is_grid(pixels))
    count = len(rays) if is_batch else 1
    return rays.reshape(count, -1, 3), pixels.reshape(count, -1, 2), weights.reshape(count, -1), is_batch


def _views(rays: Tensor, pixels: Tensor, weights: Tensor) -> Views:
    """Each field is one view. Its points are about the tip of the axis, where the solver puts those of zero weight."""
    axis = rays.new_tensor([0, 0, 1]).expand(len(rays), 1, 3)
    like = Views.from_rays(rays[0], pixels[0]).repeated(len(rays))
    u, v = pixels[:, None].unbind(-1)
    return like._replace(points=(rays - axis).mT[:, None], u=u, v=v, weight=weights[:, None], centroid=axis)


def _noise(errors: Tensor, weights: Tensor) -> Tensor:
    return nanmedian(torch.where(weights > 0, errors, torch.nan))[..., None] / RAYLEIGH_MEDIAN


def _linear_fit(rays: Tensor, pixels: Tensor, weights: Tensor, robust: bool) -> tuple[Tensor, Tensor]:
    """Fit an odd polynomial in the angle. Return fx, fy, cx and cy ``(B, 4)``, and weights that leave out outliers."""
    angle = torch.atan2(rays[..., :2].norm(dim=-1), rays[..., 2])
    plane = (torch.nn.functional.normalize(rays[..., :2], dim=-1) * angle[..., None]).mT
    reach = nanmedian(torch.where(weights > 0, angle, torch.nan))[:, None, None]
    relative2 = (angle[:, None] / reach).square()
    design = torch.stack([torch.ones_like(plane), plane, plane * relative2, plane * relative2.square()], -1)
    # A wrong ray may be far off the axis, where it would bend the polynomial to itself. So that starts as a line.
    trust = torch.where(angle < 2.5 * reach[:, 0], 1.0, 1e-3) if robust else torch.ones_like(angle)
    for round_ in range(RAY_FIT.reweighting_rounds if robust else 1):
        terms = design[..., :2] if robust and 2 * round_ < RAY_FIT.reweighting_rounds else design
        weighted = (terms * (weights * trust).square()[:, None, :, None]).mT
        solution = torch.linalg.solve_ex(weighted @ terms, weighted @ pixels.mT[..., None])[0]
        errors = ((terms @ solution)[..., 0] - pixels.mT).norm(dim=1)
        trust = 1 / (1 + (errors / (OUTLIERS.cauchy_sigmas * _noise(errors, weights) + OUTLIERS.min_error)).square())
    return torch.cat([solution[:, :, 1, 0], solution[:, :, 0, 0]], 1), weights * trust if robust else weights


def _problem(setup: ModelSetup, shared: dict[str, float], prior_noise: float) -> Problem:
    """A lens's own prior counts as much as the rays are noisy."""
    problem = setup.problem(shared).replace(move_poses=False)

    def scaled(penalty: Any) -> Any:
        return lambda values: tuple(prior_noise * part for part in penalty(values))

    return problem.replace(penalties=tuple(map(scaled, problem.penalties)))


def _first_fit(setup: ModelSetup, intrinsics: Tensor) -> Fit:
    """Fit from each start that the projection offers, and keep the best of each field."""
    projection = setup.model.projection
    if setup.square_pixels:
        intrinsics = torch.cat([intrinsics[:, :2].mean(1, keepdim=True).expand(-1, 2), intrinsics[:, 2:]], 1)
    names = "fx", "fy", "cx", "cy"
    best = None
    for start in (projection.coefficients.tolist(), *projection.other_starts):
        scale = float(projection.with_coefficients(start).axis_scale())
        own = intrinsics / intrinsics.new_tensor([scale, scale, 1, 1])
        values = setup.values(
            dict(zip((*names, *projection.names), (*own.mean(0).tolist(), *start))), use_initial=False
        )
        problem = _problem(setup, values, 1.0)
        shared = problem.layout.put(problem.layout.vector(values, own).repeat(len(own), 1), names, own)
        fit = solve(problem, State.identity(shared)._replace(translation=setup.views.centroid), COARSE, 30)
        if best is None:
            best = fit
        is_better = (fit.equations.cost < best.equations.cost)[:, None]
        best = Fit.at(problem, fit.state._replace(shared=torch.where(is_better, fit.state.shared, best.state.shared)))
    assert best is not None
    return best


def _final_fit(setup: ModelSetup, fit: Fit, weights: Tensor, robust: bool) -> Fit:
    """Reject outliers, and lay the lens out for the fitted camera, until neither changes."""
    views = setup.views.weighted(weights[:, None])
    is_spline = isinstance(setup.model.distortion, Spline)
    is_laid_out = is_spline or fit.problem.camera.distortion is setup.model.distortion
    inliers, frame = None, None
    for _ in range(RAY_FIT.rejection_rounds if is_laid_out else RAY_FIT.layout_rounds):
        errors = fit.problem.replace(views=views.weighted(views.weight.sign())).errors(fit.state)[:, 0]
        noise = _noise(errors, weights)
        limit = (OUTLIERS.sigmas * noise).clamp(min=OUTLIERS.min_error) if robust else math.inf
        kept = errors < limit
        values = dict(zip(fit.problem.layout.names, fit.state.shared.mean(0).tolist()))
        new_frame = [] if is_laid_out else [round(values[name], 7) for name in ("fx", "fy", "cx", "cy")]
        if inliers is not None and torch.equal(kept, inliers) and new_frame == frame:
            break
        inliers, frame = kept, new_frame
        problem = _problem(setup, values, min(max(float(noise.max()), RAY_FIT.min_prior_noise), 1))
        if is_spline:  # Its coefficients belong to its first layout.
            problem = problem.replacing(CameraStage(fit.problem.camera))
        fit = solve(problem.replace(views=views.weighted(views.weight * kept[:, None])), fit.state)
    return fit


def _with_fitted_extent(fit: Fit, views: Views) -> Fit:
    """Move a spline's nodes by Gauss-Newton while that helps greatly, as it does if the rays come from a spline."""
    # A spline can stand in for the camera matrix. With that fixed, the fit is linear.
    nodes = [(name,) for name in fit.problem.camera.distortion.names]
    linear = fit.problem.replace(views=views, penalties=()).freeing(nodes)

    def refit(extent: Tensor) -> tuple[Fit, Tensor]:
        camera = fit.problem.camera
        lens = Spline(nodes=camera.distortion.nodes, extent=extent.tolist(), smoothing=camera.distortion.smoothing)
        stage = CameraStage(Camera(camera.matrix, camera.image_size, lens, camera.projection))
        moved = solve(linear.replacing(stage), fit.state, TOLERANCE, 5)
        return moved, (moved.problem.residuals(moved.state) * moved.problem.views.weight[..., None]).flatten().cpu()

    extent = torch.tensor(fit.problem.camera.distortion.extent, dtype=torch.float64)
    best, (current, residuals) = fit, refit(extent)
    first_cost = current.cost
    for _ in range(2 * RAY_FIT.layout_rounds):
        jacobian = torch.stack([(refit(extent + 1e-6 * axis)[1] - residuals) / 1e-6 for axis in torch.eye(2)], 1)
        extent = extent - (torch.linalg.pinv(jacobian) @ residuals).clamp(-0.03 * extent, 0.03 * extent)
        before, (current, residuals) = current, refit(extent)
        if not current.cost < 0.9 * before.cost:
            break
        best = current if current.cost < 1e-6 * first_cost else best
    return best


@follows_its_inputs
def camera_from_rays(
    rays: Any,
    pixels: Any,
    model: ModelLike,
    image_size: Any,
    weights: Any,
    robust: bool,
    skew: bool,
    square_pixels: bool,
) -> Camera:
    """See ``Camera.from_rays``."""
    rays = as_tensor(rays, torch.float64)
    if not modes.readable(rays):
        raise CalibrationError("from_rays reads its values, so it cannot be traced, exported or transformed.")
    dtype = modes.working_dtype(rays)
    given = (
        as_tensor(each, torch.float64).to(rays.device, torch.float64)
        for each in (rays, pixels, 1.0 if weights is None else weights)
    )
    rays, pixels, weights, is_batch = _as_lists(*given)
    if not (weights.isfinite() & (weights >= 0)).all():
        raise CalibrationError("weights must be finite, and not negative.")
    options = CalibrationOptions(as_model(model), skew, square_pixels)
    is_used = (rays.isfinite().all(-1) & (rays != 0).any(-1) & pixels.isfinite().all(-1) & (weights > 0))[..., None]
    rays = torch.nn.functional.normalize(torch.where(is_used, rays, rays.new_tensor([0, 0, 1])), dim=-1)
    if as_model(model).projection.kind == "perspective":
        is_used = is_used & (rays[..., 2:] > math.cos(RAY_FIT.max_perspective_angle))
    pixels, weights = torch.where(is_used, pixels, 0.0), weights * is_used[..., 0]
    weights = weights / nanmedian(torch.where(weights > 0, weights, torch.nan).detach()).nan_to_num(1.0)[:, None]

    with modes.full_precision(rays), torch.no_grad():
        fixed = rays.detach(), pixels.detach()
        intrinsics, first_weights = _linear_fit(*fixed, weights.detach(), robust)
        setup = ModelSetup.create(_views(*fixed, first_weights), checked_size(image_size), options)
        is_enough = 2 * is_used.sum((1, 2)) >= max(len(setup.free_parameters()), 8)
        _require(is_enough, "are too few for this model")
        _require(
            (intrinsics[:, :2] > 0).all(1) & intrinsics.isfinite().all(1),
            "do not spread as a camera's do, with x right, y down and z ahead",
        )
        fit = _final_fit(setup, _first_fit(setup, intrinsics), weights.detach(), robust)
        if isinstance(setup.model.distortion, Spline):
            fit = _with_fitted_extent(fit, setup.views.weighted(weights.detach()[:, None]))
        focals = fit.problem.layout.take(fit.state.shared, "fx", "fy")
        _require(fit.equations.cost.isfinite() & (focals > 0).all(1), "fit no camera of this model")
    shared = fit.state.shared
    if modes.differentiating(rays, pixels, weights):
        with modes.full_precision(rays):
            shared = differentiable_lens(fit, _views(rays, pixels, weights * (fit.problem.views.weight[:, 0] > 0)))
    camera = fit.problem.camera_at((shared if is_batch else shared[0]).to(dtype))
    camera.square_pixels = square_pixels
    return camera


def _require(is_good: Tensor, fault: str) -> None:
    if not is_good.all():
        which = f" of field {int((~is_good).nonzero()[0])}" if len(is_good) > 1 else ""
        raise CalibrationError(f"The usable rays{which} {fault}.")
