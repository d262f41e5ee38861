"""What a calibrated camera is for, in plain words."""

from torch import Tensor

from torchlens.geometry import opencv
from torchlens.geometry.camera import Camera
from torchlens.geometry.pupil import Pupil


def distance_sentence(camera: Camera, pupil: Pupil | None, points: Tensor) -> str:
    """``points`` are those that it was fitted to, in camera coordinates."""
    distances, tail = points.norm(dim=-1).sort().values, len(points) // 20
    near, usual, far = distances[[tail, len(points) // 2, -1 - tail]].tolist()
    if pupil is None:
        return f"It is for any distance, and was measured from {near:.3g} to {far:.3g} away, in the target's unit."
    (close, seen), (distant, also_seen) = camera.project(pupil(points)), camera.project(points)
    shift = ((close - distant).norm(dim=-1) * (seen & also_seen)).max()
    return (
        f"It is for far scenes. The target was about {usual:.3g} away, in its own unit, where the moving pupil shifts "
        f"pixels by up to {shift:.2g} px: for near work, use result.camera_at(distance)."
    )


def opencv_sentence(camera: Camera) -> str:
    if not opencv.holds(camera.distortion, camera.projection) or camera.skew:
        return "OpenCV cannot hold it as it is: convert fits the nearest model that it can, and states the error."
    if camera.projection.kind == "equidistant":
        return "OpenCV holds it exactly, in cv2.fisheye."
    return "OpenCV holds it exactly."
