"""Reading a sample from the working folder, and holding its camera to OpenCV's pixels."""

import json

import cv2
import numpy as np

import torchlens as tl
from tests.formats.cameras.samples import LENS, MATRIX

POINTS = np.random.default_rng(0).uniform([-1, -0.6, 2], [1, 0.6, 4], (20, 3))


def written(content, name="camera"):
    with open(name, "wb") as file:
        file.write(
            content
            if isinstance(content, bytes)
            else (content if isinstance(content, str) else json.dumps(content)).encode()
        )
    return name


def load(content, **options):
    return tl.load_camera(written(content), **options)


def assert_projects(camera, lens=LENS, module=cv2):
    expected = module.projectPoints(POINTS[None], np.zeros(3), np.zeros(3), MATRIX, np.array(lens, float))[0]
    np.testing.assert_allclose(camera.project(POINTS)[0].detach(), expected.reshape(-1, 2), atol=1e-8, rtol=0)
    assert camera.image_size == (640, 480)
