"""Interpolating a lens over focus distance, from calibrations at two distances."""

from collections.abc import Sequence
from typing import Any

import torch

from torchlens.errors import CalibrationError
from torchlens.models.focus import Focus


def combine(cameras: Sequence[Any], distances: Sequence[float]) -> tuple[Any, ...]:
    """Return the arguments of a ``Camera`` that matches each given camera at its focus distance.

    The principal point, aspect ratio and skew do not depend on focus in this model, so they are averaged.
    """
    if len(cameras) != 2 or len(distances) != 2 or distances[0] == distances[1] or not min(distances) > 0:
        raise CalibrationError(f"Give two cameras and two different, positive focus distances, not {distances}.")
    terms = [camera.distortion.brown_terms() for camera in cameras]
    roles = {role for term in terms for role in term or {}}
    kinds = {(camera.image_size, camera.projection.kind) for camera in cameras}
    if None in terms or any(r[0] != "n" and r not in ("p1", "p2") for r in roles) or len(kinds) > 1:
        raise CalibrationError(
            "Both cameras need the same image size and projection, and only radial and tangential terms "
            "(radial, ma4, brown or fisheye)."
        )
    count = max([int(role[1:]) for role in roles if role[0] == "n"] + [1])
    tangential = "p1" in roles or "p2" in roles
    order = [f"n{n + 1}" for n in range(count)] + ["p1", "p2"] * tangential
    like = {"dtype": torch.float64, "device": cameras[0].focal.device}
    first, second = (torch.tensor([term.get(role, 0.0) for role in order], **like) for term in terms)
    w1, w2 = (1 / distance for distance in distances)
    matrices = [camera.matrix.detach().to(**like) for camera in cameras]
    c1, c2 = (float((matrix[0, 0] * matrix[1, 1]).sqrt()) for matrix in matrices)
    # C (1 - focal_length / s) is the same at both settings.
    focal_length = (c1 - c2) / (c1 * w1 - c2 * w2)
    if not 0 <= focal_length < min(distances):
        raise CalibrationError(
            f"Focal lengths of {c1:.1f} and {c2:.1f} px at focus distances {distances[0]:g} and {distances[1]:g} fit "
            "no lens: the nearer focus must have the longer one. Are the distances swapped?"
        )
    for matrix, w in zip(matrices, (w1, w2)):
        matrix[:2, :2] *= 1 - focal_length * w
    rate = (first - second) / (w1 - w2)
    lens = Focus(
        torch.cat([first - rate * w1, rate, rate.new_tensor([focal_length, w1])]),
        terms=count,
        tangential=tangential,
    )
    projection = cameras[0].projection
    return (
        sum(matrices) / 2,
        cameras[0].image_size,
        lens,
        projection.with_coefficients(projection.coefficients.detach()),
    )
