"""From photographs to observations, with no camera."""

from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.detection.album import Album, Images
from torchlens.detection.survey import first_look
from torchlens.errors import CalibrationError


def detect(
    images: Images,
    target: Target,
    *,
    progress: bool | None = None,
    workers: int | None = None,
    partial: bool = False,
) -> Observations:
    """Find a target in photographs, in parallel. ``calibrate_photos`` goes on to measure its points more exactly.

    Args:
        images: A folder, an image, a video, several of these, or arrays ``(H, W)`` or ``(H, W, C)``.
        progress: Show a bar. By default, only on a terminal.
        partial: Also take chessboards that are cut off or partly hidden, and images that are a pixel or two
            larger or smaller than the rest.

    Photographs that cannot be read, have another size than most or show no target are skipped, and
    named in the result's ``remarks``.
    """
    if not isinstance(target, Target):
        raise CalibrationError(f"Cannot detect {target!r}. Use a Chessboard, Charuco, CircleGrid or AprilGrid.")
    return first_look(Album.of(images, progress, workers), target, partial=partial).observations()
