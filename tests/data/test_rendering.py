import cv2
import numpy as np
import pytest

import torchlens as tl
from tests.cameras import brown_camera


def render(views=1, **options):
    virtual = tl.VirtualCamera(brown_camera((200, 150)), views=views, fill=0.3)
    return np.array(virtual.render(**{"noise": 0, "samples": 3} | options), float)


def test_gamma_and_vignetting():
    plain = render()
    np.testing.assert_allclose(render(gamma=2.2), 255 * (plain / 255) ** (1 / 2.2), atol=1.5)
    share = render(vignetting=0.4, blur=0)[0] / render(blur=0)[0]
    assert (share[0, 0], share[75, 100]) == pytest.approx((0.6, 1), abs=0.03)


def test_each_view_draws_its_own_blur():
    sharp, soft = render(5, blur=0), render(5, blur=(0.6, 2.0))
    sigmas = np.linspace(0.4, 2.4, 41)
    fitted = [min(sigmas, key=lambda s: np.abs(cv2.GaussianBlur(a, (0, 0), s) - b).sum()) for a, b in zip(sharp, soft)]
    assert 0.55 <= min(fitted) < max(fitted) - 0.3 < 1.75


def test_jpeg_loses_more_at_a_lower_quality():
    losses = [np.abs(render(jpeg=quality) - render()).mean() for quality in (95, 60, 15)]
    assert 0 < losses[0] < losses[1] < losses[2] < 5


@pytest.mark.parametrize("options", [{"gamma": 0}, {"vignetting": 1}, {"jpeg": 101}, {"blur": (2, 1)}])
def test_mistakes_are_named(options):
    with pytest.raises(tl.CalibrationError, match=next(iter(options))):
        render(**options)
