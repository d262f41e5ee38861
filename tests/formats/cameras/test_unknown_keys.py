"""What is not understood in a camera file is refused by its cause, or read with a warning."""

import functools
import gzip
import json
import operator
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlens as tl
from tests.formats.cameras.reading import assert_projects, load, written
from tests.formats.cameras.samples import KALIBR, LENS, MATRIX, OST, SAMPLES, SIZE, D, K
from torchlens import limits
from torchlens.cli.main import main

pytestmark = [pytest.mark.filterwarnings("error::torchlens.CalibrationWarning"), pytest.mark.usefixtures("in_tmp_path")]


def is_doubted(content):
    try:
        with warnings.catch_warnings(action="error", category=tl.CalibrationWarning):
            load(content)
    except (tl.CalibrationError, tl.CalibrationWarning):
        return True
    return False


OF_OPENCVS_KIND = ("opencv", "nested", "ros message", "photonvision")  # There xi is read, as omnidir's.
UNKNOWN_MODELS = st.sampled_from(["inverse_brown_conrady", "scaramuzza", "ftheta"]) | st.from_regex(
    r"zq[a-z_\d]{1,8}", fullmatch=True
)
UNKNOWN_TERMS = st.sampled_from(["k7", "s5", "xi", "alpha", "tau_x", "sensor_tilt"]) | st.from_regex(
    r"zq[a-z]{0,5}\d?", fullmatch=True
)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_no_unknown_model_or_coefficient_passes_in_silence(name):
    sample = SAMPLES[name]

    def changed(path, value):
        document = json.loads(json.dumps(sample.document))
        functools.reduce(operator.getitem, path[:-1], document)[path[-1]] = value
        return document

    @settings(max_examples=25)
    @given(
        UNKNOWN_MODELS,
        UNKNOWN_TERMS.filter(lambda term: term != "xi" or name not in OF_OPENCVS_KIND),
        st.floats(0.01, 2),
    )
    def check(model, term, value):
        assert is_doubted(changed(sample.model, model))
        assert is_doubted(changed((*sample.lens, sample.prefix + term), value))

    check()


def test_nor_does_one_in_the_other_formats():
    ours = tl.save_camera(load(SAMPLES["opencv"].document), "ours.json").read_text()
    metashape = "<calibration><width>640</width><height>480</height><f>500</f>{}</calibration>"

    def archive(**more):
        np.savez("camera.npz", mtx=MATRIX, dist=LENS, image_size=(640, 480), **more)
        with open("camera.npz", "rb") as file:
            return file.read()

    @settings(max_examples=15)
    @given(UNKNOWN_MODELS, UNKNOWN_TERMS.filter(lambda term: term != "xi"))
    def check(model, term):
        files = [
            *(archive(model=model), archive(**{term: 0.1})),
            *(OST.format("a") + extra for extra in (f"distortion model\n{model}\n", f"{term}\n0.1\n")),
            *(metashape.format(extra) for extra in (f"<projection>{model}</projection>", f"<{term}>0.1</{term}>")),
            *(f"1 {model.upper()} 640 480 500 500 320 240", "1 PINHOLE 640 480 500 500 320 240 0.1"),
            *(
                ours.replace("perspective", model),
                *(ours.replace(f'"{key}":', f'"{term}": 0.1, "{key}":') for key in ("fx", "p1")),
            ),
        ]
        assert [content for content in files if not is_doubted(content)] == []

    check()


@pytest.mark.parametrize("protocol", [0, 2, 5, "npy"])
@pytest.mark.parametrize("content", [{"mtx": MATRIX, "dist": LENS}, (MATRIX, LENS)])
def test_a_pickle_is_not_opened_and_the_advice_works(content, protocol, monkeypatch):
    if protocol == "npy":
        np.save("camera.npy", np.array(content if isinstance(content, dict) else [*content, None], dtype=object)[...])
    name = "camera.npy" if protocol == "npy" else written(pickle.dumps(content, protocol), "it's.p")
    with monkeypatch.context() as patch, pytest.raises(tl.CalibrationError, match="It is a pickle") as raised:  # noqa: PT012
        patch.setattr(pickle, "load", pytest.fail), patch.setattr(pickle, "loads", pytest.fail)
        tl.load_camera(name)
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        exec(str(raised.value).partition("of it: ")[2], {})
    assert_projects(tl.load_camera("camera.npz", image_size=(640, 480)))


OPENCV = SAMPLES["opencv"].document


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 5.0 MAT-file" + bytes(200), r"\.mat file.*jsonencode"),
        ("<!DOCTYPE lensdatabase SYSTEM 'a.dtd'><lensdatabase/>", "lensfun"),
        ("#polynomial coefficients for the DIRECT mapping function\n5 -139 0 0.002", "OCamCalib"),
        ({"Intrinsics": {"MappingCoefficients": [1, 2, 3, 4]}}, "Scaramuzza"),
        ("cam0_calib: cam0_mei.yaml", "cam0_calib names"),
        (SAMPLES["nerfstudio"].document | {"latlong": True}, "latlong"),
        (OPENCV | {"distortion_model": "inverse_brown_conrady"}, "distortion_model is 'inverse_brown_conrady'"),
        (OPENCV | {"fisheye_model": 0, "distortion_model": "kb4"}, "different models"),
        (OPENCV | {"camera_model": 2}, "It has camera_model"),
        (OPENCV | {"k1": 0.3}, "k1 differs"),
        ({**SIZE, "camera_matrix": K, "radial": [0.1, 0]}, "It has radial"),
        ({"cam0": KALIBR | {"skew": 2}}, "It has skew"),
        ({"width": 9, "height": 6, "K": K, "D": [*D, 0]}, "does not give the image size"),
        ('{"K": [1], "K": [2]}', "twice"),
        (gzip.compress(bytes(limits.CAMERA_FILE_BYTES + 1), 1), "Unpacked"),
        ("[" + "1," * limits.JSON_MARKS, "limit"),
        ("<a>" + "<b/>" * limits.XML_MARKS, "limit"),
        ("{'lensmodel': [" + "1," * limits.LITERAL_BYTES, "limit"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(content, message):
    with pytest.raises(tl.CalibrationError, match=message):
        load(content)


@pytest.mark.parametrize(
    "extra",
    [
        {"width": 9, "height": 6, "use_rational_model": "true"},
        {"fx": 500.0, "k1": -0.2, "avg_reprojection_error": 0.3, "fix_k3": 1, "dist_coeffs_std_dev": [1] * 5},
        {"camera_model": "pinhole", "device_model": "C920", "new_camera_matrix": K, "format_version": "2.1"},
    ],
)
def test_keys_about_other_things_pass(extra):
    assert_projects(load({"camera_matrix": K, "dist_coeffs": [*D, 0], "image_size": [640, 480], **extra}))


def test_what_is_read_with_a_warning(capsys):
    with pytest.warns(tl.CalibrationWarning, match="skew of 5"):
        assert load(OPENCV | {"camera_matrix": [500, 5, *K[2:]]}).values()["skew"] == 5
    assert main(["convert", "camera", "out.json"]) == 0
    assert "Warning: camera: Its skew" in capsys.readouterr().err
    with pytest.warns(tl.CalibrationWarning, match="top level"):
        assert_projects(load(SAMPLES["nerfstudio"].document | {"frames": [{"fl_x": 600, "k3": 0.1}]}))
    region = {"x_offset": 100, "y_offset": 40, "width": 400, "height": 300}
    with pytest.warns(tl.CalibrationWarning, match="200 x 150"):
        binned = load(SAMPLES["ros"].document | {"binning_x": 2, "binning_y": 2, "roi": region})
    assert binned.centre.tolist() == [(322 - 100 - 0.5) / 2, (243 - 40 - 0.5) / 2]
    rows_first = {"K": K, "D": [*D, 0], "image_size": [480, 640]}
    with pytest.raises(tl.CalibrationError, match=r"image_size=\[640,480\]"):
        load(rows_first)
    assert_projects(load(rows_first, image_size=(640, 480)))
