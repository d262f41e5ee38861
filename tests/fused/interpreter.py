"""Triton's interpreter, which runs kernels on a CPU. It lacks libdevice, so NumPy stands in for that."""

import contextlib
from unittest import mock

import numpy as np
import triton.language as tl
from triton.language.extra import libdevice
from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

from torchlens.fused import dispatch, operations

_NUMPY_NAMES = {"pow": "power"} | {
    name: "arc" + name[1:] for name in ("acos", "asin", "asinh", "atan", "atan2", "atanh")
}


def _from_numpy(name):
    def function(*operands):
        values = getattr(np, _NUMPY_NAMES.get(name, name))(*(each.handle.data for each in operands))
        dtype = operands[0].dtype
        return tl.tensor(TensorHandle(values, dtype), tl.block_type(dtype, list(values.shape)))

    return function


def _splat(builder, block, scalar):
    """The interpreter's own turns the result of comparing two scalars into a float."""
    return TensorHandle(np.full(block.shape, scalar.data.item(), scalar.data.dtype), scalar.dtype.scalar)


@contextlib.contextmanager
def kernels_on(kind):
    """Give tensors on this kind of device the kernels that those on CUDA get."""
    functions = {name: _from_numpy(name) for name in operations.FROM_LIBDEVICE}
    with (
        mock.patch.multiple(libdevice, **functions),
        mock.patch.object(InterpreterBuilder, "create_splat", _splat),
        mock.patch.object(dispatch, "DEVICES", {kind}),
        np.errstate(all="ignore"),
    ):
        yield
