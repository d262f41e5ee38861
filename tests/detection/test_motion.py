"""The motion of a target's points in a video."""

import numpy as np
import pytest

import torchlens as tl
from experiments import videos
from torchlens.detection.tracking import measure_motion

CAMERA = tl.Camera.from_model("ma4", (480, 360), fx=420, k1=-0.2)


@pytest.mark.parametrize("step", [(0, 0), (3, -2), (19, 19), (-30, 4)])
def test_tracking_does_not_jump_a_square(step):
    poses = tl.Poses([[0.0, 0.0, 0.0]], [[-0.1, -0.0625, 0.55]])  # The squares are 19 px wide.
    virtual = tl.VirtualCamera(CAMERA, poses=poses)
    image, pixels = virtual.render(samples=5)[0], virtual.observe().image_points[0].numpy()
    neighbours = {float(time): np.roll(image, (time * step[1], time * step[0]), (0, 1)) for time in (-2, -1, 1, 2)}
    np.testing.assert_allclose(measure_motion(image, neighbours, pixels), np.tile([*step, 0, 0], (54, 1)), atol=0.03)


def test_a_cut_gives_no_motion():
    virtual = tl.VirtualCamera(CAMERA, views=1)
    image = virtual.render(samples=2)[0]
    others = {time: np.random.default_rng(time + 1).integers(0, 255, image.shape, np.uint8) for time in (-1, 1)}
    assert measure_motion(image, others, virtual.observe().image_points[0].numpy()) is None


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 2])
def test_detect_gives_the_true_velocities_whether_or_not_frames_repeat(tmp_path, repeats):
    video = tl.VirtualCamera(CAMERA, views=4).video(40, readout=0.5)
    path = videos.write(tmp_path / "film.avi", np.repeat(list(video.render(samples=4)), repeats, 0), 30 * repeats)
    found = tl.detect(path, videos.BOARD)
    true = video.observe().image_points.numpy()
    assert found.frame_rate == pytest.approx(30, rel=0.1)
    errors = []
    for name, velocities in zip(found.names, found.velocities.numpy()):
        if 2 <= (n := int(name.rpartition(":")[2]) // repeats) < 38:
            errors.append(
                np.abs(velocities - (8 * (true[n + 1] - true[n - 1]) - true[n + 2] + true[n - 2]) / 12).mean()
            )
    assert len(errors) > 8
    assert np.median(errors) < 0.05


def test_the_motion_is_saved_with_the_detections_of_a_camera_and_of_a_rig(tmp_path):
    still = tl.VirtualCamera(CAMERA, views=3, partial=True).observe()
    velocities, accelerations = np.random.default_rng(0).normal(size=(2, 3, 54, 2))
    motion = {"velocities": velocities, "accelerations": accelerations, "frame_rate": 29.97}
    moving = tl.Observations(still.target_points, still.image_points, still.image_size, seen=still.seen, **motion)
    alone = tl.load_observations(tl.save_observations(moving, tmp_path / "one.csv"))
    rig = tl.load_rig_observations(tl.save_observations({"a": moving, "b": still}, tmp_path / "rig.csv"))
    for loaded in (alone, rig["a"]):
        assert (loaded._motion() == moving._motion()).all()
        assert loaded.frame_rate == 29.97
    assert (rig["b"].velocities, rig["b"].frame_rate) == (None, None)
    text = (tmp_path / "one.csv").read_text()
    assert text.splitlines()[1].endswith(",4")
    (tmp_path / "one.csv").write_text(text.replace("velocity_v", "other"))
    with pytest.raises(tl.CalibrationError, match="needs both velocity_u and velocity_v"):
        tl.load_observations(tmp_path / "one.csv")
