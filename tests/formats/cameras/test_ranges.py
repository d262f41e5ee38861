"""What we write for a tool lies within the ranges that it accepts."""

import pytest

import torchlens as tl
from experiments import conversions

pytestmark = [pytest.mark.filterwarnings("error::torchlens.CalibrationWarning"), pytest.mark.usefixtures("in_tmp_path")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format", "model", "values"),
    [
        ("kalibr", "unified", {"xi": -0.11}),
        ("colmap", "eucm", {"alpha": 1.1}),
        ("nerfstudio", "metashape", {"k1": -0.1, "k4": 0.01}),
    ],
)
def test_what_a_tool_would_reject_is_refitted(format, model, values, tmp_path):
    camera = tl.Camera.from_model(model, (1280, 960), fx=1400, **values)
    with pytest.raises(tl.CalibrationError, match="cannot represent"):
        tl.save_camera(camera, "camera", format)
    assert conversions.is_accepted(format, conversions.converted(camera, format, tmp_path))
    assert tl.analysis.diff(camera, tl.load_camera("camera")).worst < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "format"), [("pincushion.yml", "kalibr"), ("rational2.yml", "nerfstudio")])
def test_the_public_conversions(data, name, format, tmp_path):
    assert conversions.is_accepted(
        format, conversions.converted(tl.load_camera(data / "faults" / name), format, tmp_path)
    )
