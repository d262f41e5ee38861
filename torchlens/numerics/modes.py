"""Queries about torch's current mode: tracing, function transforms, differentiation and autocast."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad

# torch 2.6 cannot tell an export from a compilation, nor compile code that builds a module.
_OLD_COMPILER = not hasattr(torch.compiler, "is_exporting")
_THREAD = threading.local()


def tracer() -> Any:
    """Return the tracer that is recording a fused kernel in this thread, or None."""
    return None if torch.compiler.is_dynamo_compiling() else getattr(_THREAD, "tracer", None)


def wants_kernels() -> bool:
    """Return whether fused kernels may be launched: in no transform, and not ``in_eager_mode``."""
    return not transformed() and not getattr(_THREAD, "is_eager", None)


@contextmanager
def _in_this_thread(name: str, value: Any) -> Iterator[None]:
    before = getattr(_THREAD, name, None)
    setattr(_THREAD, name, value)
    try:
        yield
    finally:
        setattr(_THREAD, name, before)


tracing_with = partial(_in_this_thread, "tracer")
in_eager_mode = partial(_in_this_thread, "is_eager", True)


def transformed() -> bool:
    """Inside ``torch.compile``, an export, any trace, ``torch.func`` or forward-mode differentiation."""
    return (
        torch.compiler.is_compiling()
        or tracer() is not None
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )


def exporting() -> bool:
    """Whether the operations are recorded for another runtime, which may lack the rarer ones."""
    if torch.compiler.is_compiling():
        return not _OLD_COMPILER and torch.compiler.is_exporting()
    return torch.jit.is_tracing()


def only_compiling() -> bool:
    """Inside ``torch.compile``, but in no export or ``torch.func``, so that a custom operation may be called."""
    is_compiling = torch.compiler.is_dynamo_compiling() and not _OLD_COMPILER and not exporting()
    return is_compiling and not torch._C._are_functorch_transforms_active() and forward_ad._current_level < 0


def before_building() -> None:
    """Leave the compiled graph, if this compiler would lose track of a module that is built in it."""
    if _OLD_COMPILER and torch.compiler.is_dynamo_compiling():
        torch._dynamo.graph_break()


def unwrapped(tensor: Tensor) -> Tensor:
    """Return the tensor inside ``torch.func``'s wrappers. Under ``vmap`` this is the whole batch."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def has_no_values(tensor: Tensor) -> bool:
    """Whether the tensor has a shape but no numbers."""
    return tensor.is_meta or isinstance(tensor, FakeTensor)


def readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values and pick elements out of it."""
    return not transformed() and not has_no_values(tensor)


def checkable(tensor: Tensor) -> bool:
    """Whether a user's values may be read to check them. Waiting for the device would end a CUDA graph's capture."""
    return readable(tensor) and not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def readable_on_cpu(tensor: Tensor) -> bool:
    """Whether the tensor is readable without waiting for a device, so that checking its values is cheap."""
    return tensor.is_cpu and readable(tensor)


def may_overwrite() -> bool:
    """Whether temporaries may be overwritten in place, because no graph or trace is being recorded."""
    return not torch.is_grad_enabled() and not transformed()


def differentiating(*sources: Tensor | nn.Module) -> bool:
    """Whether a derivative with respect to any of the tensors, or any of a module's, may be asked for."""
    if transformed() and not only_compiling() and tracer() is None:
        return True
    return torch.is_grad_enabled() and any(map(_needs_gradient, sources))


def _needs_gradient(source: Tensor | nn.Module | None) -> bool:
    if isinstance(source, nn.Module):  # module.parameters() would take as long as a small projection's sums.
        parts = (*source._parameters.values(), *source._buffers.values(), *source._modules.values())
        return any(map(_needs_gradient, parts))
    return source is not None and source.requires_grad and source.numel() > 0


def full_precision(tensor: Tensor) -> AbstractContextManager[Any]:
    """Suspend autocast: half precision cannot tell neighbouring pixels apart."""
    kind = tensor.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def outside_checkpoints() -> AbstractContextManager[Any]:
    """Hide a graph from an activation checkpoint, which expects the same graph each time that it runs."""
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The widest dtype among the tensors, and at least float32."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def default_dtype() -> torch.dtype:
    """Return torch's default dtype, but at least float32."""
    return torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32
