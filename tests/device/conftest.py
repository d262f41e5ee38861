"""The tests in ``on_device`` run on a CUDA device if there is one, and on the simulator in a process of its own."""

import os

import pytest
import torch

IS_SIMULATED = os.environ.get("TORCHLENS_DEVICE") == "sim"
if IS_SIMULATED:
    from tests.device import simulator
elif not torch.cuda.is_available():
    collect_ignore = ["on_device"]


@pytest.fixture
def device():
    return simulator.DEVICE if IS_SIMULATED else torch.device("cuda", 0)


@pytest.fixture
def sim():
    if not IS_SIMULATED:
        pytest.skip("only the simulator counts launches and waits")
    simulator.reset()
    yield simulator
    simulator.rules.no_float64 = False


@pytest.fixture
def kernels():
    """CUDA has the fused kernels by default. The interpreter is slow, so the simulator has them only on request."""
    if not IS_SIMULATED:
        yield
        return
    pytest.importorskip("triton", reason="Triton exists only for Linux")
    with simulator.fused_kernels():
        yield


@pytest.fixture
def research_settings(device):
    """TF32 and deterministic algorithms, which many training scripts switch on."""
    torch.set_float32_matmul_precision("high")
    torch.use_deterministic_algorithms(True, warn_only=not IS_SIMULATED)  # cuBLAS would need a variable to be set.
    if IS_SIMULATED:
        simulator.rules.tf32 = True
    yield
    torch.set_float32_matmul_precision("highest")
    torch.use_deterministic_algorithms(False)
    if IS_SIMULATED:
        simulator.rules.tf32 = False
