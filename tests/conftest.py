import gc
import os
from pathlib import Path

# Workers share the cores, so each gets one thread. The libraries read this when they are imported.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OPENCV_FOR_THREADS_NUM="1")

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchlens as tl

# Triton reads this when it is imported. With a GPU, the kernels' tests run on that instead.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Compilers and exporters make millions of objects, and every search for garbage would go through all modules."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("TORCHLENS_DATA")
    if not folder or not Path(folder, "corners").is_dir():
        pytest.skip("set TORCHLENS_DATA to the folder of public data (docs/data.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def zhang(data):
    return tl.load_observations(data / "corners/zhang.csv", image_size=(640, 480))


@pytest.fixture(scope="session")
def wide(data):
    return tl.load_observations(data / "corners/wide.csv", image_size=(6016, 4016))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
