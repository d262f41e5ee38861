"""Under ``torch.compile``, a lens's mask and its inverse are custom operations, which run a kernel or eager mode.

In the graph, Newton's method would wait for the device at each step, which no CUDA graph can capture, and the fold scan
would be repeated at each call.
"""

import hashlib
from typing import Any

import torch
from torch import Tensor, nn

from torchlens.models.holding import MODULE_ATTRIBUTES
from torchlens.models.identity import is_ours, is_plain
from torchlens.numerics import modes

# By a name that is the same in every process, as the compiler keeps graphs on disk.
_LENSES: dict[str, Any] = {}
_DESCRIPTIONS: dict[str, tuple[Any, ...]] = {}


def _described(lens: Any) -> tuple[Any, ...] | None:
    """Return the constants from which ``_rebuilt`` makes the lens. The compiler traces this function."""
    if not is_ours(type(lens)):
        own = {name: value for name, value in lens.__dict__.items() if name not in MODULE_ATTRIBUTES}
        own["names"], own["training"], own["_linked"] = lens.names, lens.training, ()
        return None if lens.has_other_state or not is_plain(list(own.values())) else (type(lens), own, {})
    options = lens.options()
    parts = {name: _described(value) for name, value in options.items() if isinstance(value, nn.Module)}
    own = {name: value for name, value in options.items() if name not in parts}
    return None if any(part is None for part in parts.values()) else (type(lens), own, parts)


def _rebuilt(cls: Any, own: dict[str, Any], parts: dict[str, Any]) -> Any:
    if is_ours(cls):
        return cls(**own, **{name: _rebuilt(*part) for name, part in parts.items()})
    lens = object.__new__(cls)
    nn.Module.__init__(lens)
    vars(lens).update(own)
    return lens.with_coefficients(None)


def _registered(description: tuple[Any, ...]) -> str:
    name = hashlib.sha256(f"{description}".encode()).hexdigest()
    while _DESCRIPTIONS.setdefault(name, description) != description:  # Two classes may have one name.
        name += "+"
    _LENSES[name] = _rebuilt(*description)
    return name


# torch.compiler.assume_constant_result sets this, but importing the compiler for it would take seconds.
_registered._dynamo_marked_constant = True  # type: ignore[attr-defined]


def name_of(lens: Any) -> str | None:
    """Return the name by which the operations know a lens, or None if they cannot serve it here."""
    description = _described(lens) if modes.only_compiling() else None
    return None if description is None else _registered(description)


def _call(name: str, method: str, k: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    # A custom operation runs below autograd, which a user's lens needs for its Jacobian. This mode restores it.
    with torch.inference_mode(torch.is_inference_mode_enabled()), torch.no_grad():
        coefficients = nn.Parameter(k[:, 0, 0] if k.shape[1] == 1 else k[..., 0].T, requires_grad=False)
        values, valid = getattr(_LENSES[name].with_coefficients(coefficients), method)(points)
    return values.contiguous(), valid.contiguous()


@torch.library.custom_op("torchlens::on_branch", mutates_args=())
def on_branch(name: str, k: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return the mask of ``distort``."""
    doubtful = _LENSES[name]._doubtful(x, y, k)
    if doubtful is not None and len(doubtful) == 0:
        return x.new_ones(x.shape, dtype=torch.bool)
    return _call(name, "distort", k, torch.stack([x, y], -1))[1]


@torch.library.custom_op("torchlens::inverse", mutates_args=())
def inverse(name: str, k: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lens's ``inverse``, without derivatives."""
    return _call(name, "inverse", k, points)


on_branch.register_fake(lambda name, k, x, y: x.new_empty(x.shape, dtype=torch.bool))
inverse.register_fake(lambda name, k, xy: (xy.new_empty(xy.shape), xy.new_empty(xy.shape[:-1], dtype=torch.bool)))
