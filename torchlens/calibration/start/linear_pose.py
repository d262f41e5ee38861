"""Poses from rays, linearly: for flat and solid targets, and rays in any direction."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlens.geometry import rotations
from torchlens.solver import Views

REWEIGHTINGS = 4
# A point with this leverage is all that keeps the others from being a line. Turns about that line are tried in steps.
LONE, TURNS = 0.97, 120
Pose = tuple[Tensor, Tensor]


def direct_linear(views: Views, rays: Tensor, weight: Tensor, dims: int = 2) -> Tensor:
    """The 3 x (dims + 1) matrix that takes each view's points, along its own axes, onto its rays.

    ``rays`` are ``(T, V, 3, N)`` and of unit length. The scale is fixed by asking that the centroid
    lie ahead along the mean ray, which turns the usual eigenproblem into one linear solve.
    """
    size = views.extent[..., :1, None]
    local = views.axes[..., :dims].mT @ views.points / size
    features = torch.cat([local, torch.ones_like(local[..., :1, :])], -2) * weight[..., None, :]
    along = (rays[..., :, None, :] * features[..., None, :, :]).flatten(-3, -2)
    products = features @ features.mT
    identity = torch.eye(3, dtype=rays.dtype, device=rays.device)
    whole = (identity[:, None, :, None] * products[..., None, :, None, :]).flatten(-4, -3).flatten(-2)
    mean = (along @ weight[..., None]).unflatten(-2, (3, -1))[..., -1:, 0] / products[..., -1:, -1:]
    ahead = torch.nn.functional.pad(mean, (dims, 0)).flatten(-2)[..., None]
    matrix = torch.linalg.solve_ex(whole - along @ along.mT + ahead * ahead.mT, ahead)[0].view(*rays.shape[:-2], 3, -1)
    return torch.cat([matrix[..., :dims] / size, matrix[..., dims:]], -1)


def _from_columns(views: Views, first: Tensor, second: Tensor) -> Tensor:
    return torch.stack([first, second, torch.linalg.cross(first, second)], -1) @ views.axes.mT


def from_homography(views: Views, homography: Tensor) -> Pose:
    """The pose whose axes are nearest to the homography's."""
    lengths = homography[..., :2].square().sum(-2, keepdim=True).sqrt()
    a, b = (homography[..., :2] / lengths).unbind(-1)
    c, d = normalize(a + b, dim=-1), normalize(a - b, dim=-1)
    rotation = _from_columns(views, (c + d) * math.sqrt(0.5), (c - d) * math.sqrt(0.5))
    return rotation, homography[..., 2] / lengths.prod(-1).sqrt()


def _from_foreshortening(views: Views, homography: Tensor) -> Pose:
    """The tilt read from foreshortening alone, which a distant target shows better than perspective."""
    sight = normalize(homography[..., 2:], dim=-2)
    across = homography[..., :2] - sight * (sight.mT @ homography[..., :2])
    uu, uv, _, vv = (across.mT @ across).flatten(-2).unbind(-1)
    largest = (uu + vv) / 2 + torch.hypot((uu - vv) / 2, uv)
    depth = torch.stack([largest - uu, largest - vv], -1).clamp(min=0).sqrt()
    depth = torch.stack([depth[..., 0], torch.copysign(depth[..., 1], -uv)], -1)
    first, second = ((across + sight * depth[..., None, :]) / largest.sqrt()[..., None, None]).unbind(-1)
    return _from_columns(views, first, second), homography[..., 2] / largest.sqrt()[..., None]


def flipped(views: Views, rotation: Tensor, translation: Tensor) -> Pose:
    """The other pose that a flat target could have: mirrored in depth about the line of sight."""
    sight, normal = normalize(translation, dim=-1)[..., None], views.axes[..., 2:]
    mirrored = rotation - 2 * sight * (sight.mT @ rotation)
    return mirrored - 2 * (mirrored @ normal) * normal.mT, translation


def _misses(points: Tensor, rays: Tensor) -> Tensor:
    """Squared chords between points' directions and unit rays."""
    return (points * points.square().sum(-2, keepdim=True).rsqrt() - rays).square().sum(-2).nan_to_num(4.0)


def _median(values: Tensor, weight: Tensor) -> Tensor:
    return torch.where(weight > 0, values, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(4.0)


def _reweighted(views: Views, rays: Tensor, weight: Tensor, dims: int, robust: bool) -> Tensor:
    matrix = direct_linear(views, rays, weight, dims)
    for _ in range(REWEIGHTINGS if robust else 0):
        misses = _misses(matrix[..., :dims] @ views.axes[..., :dims].mT @ views.points + matrix[..., dims:], rays)
        matrix = direct_linear(views, rays, weight / (1 + misses / (4 * _median(misses, weight) + 1e-20)), dims)
    return matrix


def _leverage(views: Views, weight: Tensor) -> Tensor:
    """How much each point alone decides the view's plane, from 0 to 1."""
    local = views.axes[..., :2].mT @ views.points
    features = torch.cat([local, torch.ones_like(local[..., :1, :])], -2) * (weight > 0)[..., None, :]
    return (features * torch.linalg.solve_ex(features @ features.mT, features)[0]).sum(-2)


def _about_a_line(views: Views, rays: Tensor, weight: Tensor, lone: Tensor) -> Pose:
    """For a line of points and the point ``lone`` ``(T, V, 1)``, which fix a pose but no homography.

    The line is placed first, and the target is then turned about it until that point meets its ray.
    """
    on_line = weight.scatter(-1, lone, 0.0)
    used = (on_line > 0)[..., None, :]
    middle = (views.points * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True).clamp(min=1)
    points = views.points - middle
    along = torch.linalg.eigh((points * used) @ points.mT)[1][..., -1]
    point, ray = (each.take_along_dim(lone[..., None], -1) for each in (points, rays))
    across = normalize(point[..., 0] - along * (along * point[..., 0]).sum(-1, keepdim=True), dim=-1)
    frame = views._replace(points=points, axes=torch.stack([along, across, torch.linalg.cross(along, across)], -1))

    direction, position = direct_linear(frame, rays, on_line, 1).unbind(-1)
    scale = direction.norm(dim=-1, keepdim=True)
    direction, position = direction / scale, position / scale
    first = normalize(torch.linalg.cross(direction, position), dim=-1)
    turns = torch.arange(TURNS, dtype=rays.dtype, device=rays.device).view(-1, 1, 1, 1) * (math.tau / TURNS)
    sideways = turns.cos() * first + turns.sin() * torch.linalg.cross(direction, first)
    rotation = _from_columns(frame, direction.expand_as(sideways), sideways)
    best = _misses(rotation @ point + position[..., None], ray).argmin(0)
    rotation = rotation.take_along_dim(best[None, ..., None], 0)[0]
    return rotation, position - (rotation @ middle)[..., 0]


def best_pose(views: Views, rays: Tensor, weight: Tensor, robust: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Each view's rotation, translation and typical squared angular error, trying every linear route."""
    homography = _reweighted(views, rays, weight, 2, robust)
    distant = _from_foreshortening(views, homography)
    candidates = [from_homography(views, homography), distant, flipped(views, *distant)]
    if not views.flat.all():
        matrix = _reweighted(views, rays, weight, 3, robust)
        rotation = rotations.nearest(matrix[..., :3])
        scale = (rotation * matrix[..., :3])[..., :2].sum((-1, -2)) / 2
        candidates.append((rotation @ views.axes.mT, matrix[..., 3] / scale[..., None]))
    rotation, translation = (torch.stack(parts) for parts in zip(*candidates))
    misses = _misses(rotation @ views.points + translation[..., None], rays)
    scores = _median(misses, weight)[..., 0] if robust else (misses * (weight > 0)).sum(-1) / (weight > 0).sum(-1)
    score, best = scores.nan_to_num(4.0).min(0)
    rotation = rotation.take_along_dim(best[None, ..., None, None], 0)[0]
    translation = translation.take_along_dim(best[None, ..., None], 0)[0]
    leverage, lone = _leverage(views, weight).nan_to_num().max(-1, keepdim=True)
    if (linear := (leverage > LONE) & views.flat[..., None]).any():
        turned, shifted = _about_a_line(views, rays, weight, lone)
        rotation = torch.where(linear[..., None], turned, rotation)
        translation = torch.where(linear, shifted, translation)
        misses = _misses(turned @ views.points + shifted[..., None], rays)
        score = torch.where(linear, _median(misses, weight), score[..., None])[..., 0]
    # A view with no answer is put somewhere harmless, where its errors will give it away.
    sound = (rotation.sum((-1, -2)) + translation.sum(-1)).isfinite()[..., None]
    identity = torch.eye(3, dtype=rays.dtype, device=rays.device)
    ahead = identity[2] * 10 * views.extent[..., :1]
    return torch.where(sound[..., None], rotation, identity), torch.where(sound, translation, ahead), score
