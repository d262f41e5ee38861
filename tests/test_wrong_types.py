"""A newcomer gives a result in place of its camera, or the other way round. The error must say so."""

import inspect
import typing

import numpy as np
import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe

OUR_TYPES = {tl.Camera, tl.Rig, tl.Scene, tl.Calibration, tl.RigCalibration}


def our_types_of(parameter):
    return OUR_TYPES & {parameter.annotation, *typing.get_args(parameter.annotation)}


def required_parameters(function):
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    return [each for each in parameters if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD]


def functions_of_our_types():
    """Return the public functions and layers whose first argument is a camera, a rig, a scene or a result."""
    found = []
    for module in (tl, tl.analysis, tl.nn, tl.report):
        for value in (getattr(module, name) for name in module.__all__):
            is_layer = module is tl.nn or value in (tl.VirtualCamera, tl.Scene)
            if inspect.isfunction(value) or (inspect.isclass(value) and is_layer):
                parameters = required_parameters(value)
                if parameters and our_types_of(parameters[0]) and value is not tl.check:  # It takes all of them.
                    found.append(value)
    return found


@pytest.fixture(scope="module")
def result():
    return tl.calibrate(observe(brown_camera()), "brown", robust=False)


@pytest.mark.parametrize("function", functions_of_our_types(), ids=lambda function: function.__name__)
def test_the_error_names_the_argument_and_its_type(function, result):
    first, *others = required_parameters(function)
    accepted = our_types_of(first)
    if tl.Calibration in accepted:
        wrong, message = result.poses, f"{first.name} must be a .*not a Poses"
    elif tl.Camera in accepted:
        wrong, message = result, rf"{first.name} must be a Camera.*not a Calibration.*result\.camera"
    else:
        wrong, message = result, f"{first.name} must be a .*not a Calibration"
    with pytest.raises(tl.CalibrationError, match=message):
        function(wrong, *["file.json"] * len(others))


@pytest.mark.parametrize(
    ("images", "advice"),
    [
        (torch.zeros(3, 48, 64), r"images\[None\]"),
        (np.zeros((48, 64, 3), np.uint8), "channels forward"),
        (torch.zeros(1, 3, 24, 32), "camera.resize"),
    ],
)
def test_images_of_the_wrong_shape_get_the_right_advice(images, advice):
    with pytest.raises(tl.CalibrationError, match=advice):
        tl.nn.Undistort(tl.Camera.from_model("pinhole", (64, 48), fx=50))(images)
