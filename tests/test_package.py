import importlib
import pydoc
import subprocess
import sys

import pytest

import torchlens as tl


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.splitlines()[
        -1
    ]


def test_help_does_not_import_torch():
    assert (
        python(
            "import sys; from torchlens.cli.main import main; main(['--help']); main(['nope']); "
            "print('torch' in sys.modules)"
        )
        == "False"
    )


@pytest.mark.slow
def test_the_core_is_light_and_changes_no_global_state():
    code = """
import logging, sys, torch
def state():
    seed = torch.get_rng_state().tolist()
    return torch.get_default_dtype(), torch.get_num_threads(), seed, list(logging.root.handlers)
before = state()
import torchlens as tl
tl.calibrate(tl.VirtualCamera(tl.Camera.from_model("brown", (640, 480), fx=500)).observe(0.1))
tl.nn.Undistort, tl.load_camera, tl.detect
heavy = {"cv2", "hydra", "matplotlib", "pytorch_lightning", "kornia", "torch._dynamo"}
print(state() == before, heavy & set(sys.modules))
"""
    assert python(code) == "True set()"


def test_every_public_name_exists():
    for module in (tl, tl.analysis, tl.models, tl.nn, tl.report, tl.targets, tl.training):
        assert all(getattr(module, name) is not None for name in module.__all__)


@pytest.mark.parametrize(
    ("package", "name"),
    [("torchlens", "calibrate"), ("torchlens.training", "fit"), ("torchlens.nn", "RandomLensDistortion")],
)
def test_dir_and_help_list_lazy_names(package, name):
    module = importlib.import_module(package)
    assert set(module.__all__) <= set(dir(module))
    assert f"{name}(" in pydoc.plain(pydoc.render_doc(module))
