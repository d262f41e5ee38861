"""The scripts in examples/ run as they are, and find the cameras that they were given."""

import runpy

import pytest

import torchlens as tl
from tests.manual import ROOT

OUTCOMES = {
    "photographs_to_opencv": lambda made: tl.load_camera("camera.yml").values()["fx"] == pytest.approx(520, abs=1),
    "stereo_depth": lambda made: made["depths"].tolist() == pytest.approx([1, 2, 4], rel=0.03),
    "lightning_lens": lambda made: made["module"].camera.values()["k1"] == pytest.approx(-0.2, abs=0.005),
    "own_model": lambda made: made["result"].camera.values()["k"] == pytest.approx(-0.15, abs=0.005),
    "virtual_study": lambda made: tl.report.plot_study(made["study"], "views").axes[0].has_data(),
    "straight_lines": lambda made: made["result"].error_against(made["truth"]) < 0.3,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
def test_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert OUTCOMES[name](runpy.run_path(str(ROOT / f"examples/{name}.py")))
