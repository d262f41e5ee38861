"""The kernels run on a GPU if there is one, and otherwise in Triton's interpreter."""

import contextlib
import importlib.util
from unittest import mock

import torch

from torchlens.fused.kernels import Kernel
from torchlens.numerics.modes import in_eager_mode

if importlib.util.find_spec("triton") is None:
    collect_ignore_glob = ["*.py"]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@contextlib.contextmanager
def fused():
    """Run kernels, and list those that are launched."""
    from tests.fused.interpreter import kernels_on

    launched = []

    def launch(kernel, *arguments, real=Kernel.launch):
        real(kernel, *arguments)
        launched.append(kernel)

    interpreter = kernels_on("cpu") if DEVICE.type == "cpu" else contextlib.nullcontext()
    with interpreter, mock.patch.object(Kernel, "launch", launch):
        yield launched


def with_gradients(call, sources):
    values, valid = call()
    weights = torch.linspace(1, 2, values.numel(), device=DEVICE).view(values.shape)
    sources = [each for each in sources if each.requires_grad]
    return values, valid, torch.autograd.grad((values * weights).sum(), sources, materialize_grads=True)


def assert_as_in_eager_mode(call, sources, tolerance=1e-7, kernels=2):
    """Compare values, masks and gradients. At least this many kernels must have run."""
    with in_eager_mode():
        expected = with_gradients(call, sources)
    with fused() as launched:
        found = with_gradients(call, sources)
    assert len(launched) >= kernels if kernels else not launched
    torch.testing.assert_close(found[:2], expected[:2], rtol=tolerance, atol=tolerance, equal_nan=True)
    for own, theirs in zip(found[2], expected[2]):
        largest = theirs.abs().max().item() if theirs.numel() else 0
        torch.testing.assert_close(own, theirs, rtol=0, atol=tolerance * (1 + largest))
    return found[:2]
