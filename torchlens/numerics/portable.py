"""Operations that ONNX or onnxruntime lack, rewritten with supported ones while a model is exported."""

import torch
from torch import Tensor

from torchlens.numerics import modes


def atan2(y: Tensor, x: Tensor) -> Tensor:
    if y.dtype != torch.float64 or not modes.exporting():
        return torch.atan2(y, x)
    # What float32 leaves of the angle is so small that it equals its tangent.
    rough = torch.atan2(y.detach().float(), x.detach().float()).double()
    sin = rough.sin()
    cos = rough.cos()
    return rough + (y * cos - x * sin) / (x * cos + y * sin)


def acos(cosine: Tensor) -> Tensor:
    return atan2(((1 - cosine) * (1 + cosine)).sqrt(), cosine) if modes.exporting() else cosine.acos()


def tan(angle: Tensor) -> Tensor:
    return angle.sin() / angle.cos() if modes.exporting() else angle.tan()


def searchsorted(ascending: Tensor, wanted: Tensor) -> Tensor:
    """For rows ``(B, M)`` and ``(B, N)``."""
    if modes.exporting():
        return (ascending[:, None, :] < wanted[:, :, None]).long().sum(-1)
    return torch.searchsorted(ascending, wanted)


def running_maximum(values: Tensor) -> Tensor:
    """Along rows ``(B, N)`` that are not negative."""
    if modes.exporting():
        steps = torch.arange(values.shape[1], device=values.device)
        return torch.where(steps <= steps[:, None], values[:, None, :], 0.0).amax(-1)
    return values.cummax(1).values
