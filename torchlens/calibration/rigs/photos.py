"""``calibrate_rig``, from detections or from photographs."""

from collections.abc import Mapping
from typing import Any

import torch

from torchlens.calibration.photos import check_photo_options, looked_again, with_photographs
from torchlens.calibration.pipeline import announce
from torchlens.calibration.rigs import matching, pipeline
from torchlens.calibration.rigs.matching import Instants, Match
from torchlens.calibration.rigs.plan import about, camera_names, choices_by_camera
from torchlens.calibration.rigs.result import RigCalibration
from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.detection import Album, Findings, Images, first_look, in_step, with_common_frames


def calibrate_rig(
    views: Mapping[str, Observations | Images],
    model: Any = "auto",
    *,
    match: Match = None,
    target: Target | None = None,
    second_look: bool = True,
    progress: bool | None = None,
    workers: int | None = None,
    **options: Any,
) -> RigCalibration:
    """Fit every camera, their poses in the rig and the target's poses together, with no guess.

    ``model`` and ``options`` are ``calibrate``'s. Each but ``robust`` and ``target_warp`` may be a dict by camera.
    To hold a camera, give it in ``initial`` and set its ``fixed`` to ``"intrinsics"``.

    Args:
        views: For each camera's name, its ``Observations``, or its photographs or video. The first camera's
            coordinates are the rig's. An instant may be seen by any of the cameras.
        match: How views are paired: by ``"name"``, by the last ``"number"`` in it, or by ``"order"``; or each view's
            instant, as ``{camera: {view: instant}}``. By default by name, unless numbers pair more views.
        target: For photographs. It and the rest are ``calibrate_photos``'s.
    """
    views = dict(zip(camera_names(views), views.values()))
    check_photo_options(target, second_look)
    choices_by_camera(list(views), model, options)
    albums = in_step({name: own for name, own in views.items() if not isinstance(own, Observations)}, progress, workers)
    instants = matched(views, albums, match)
    findings = observe_rig(albums, instants, target or 1.0, second_look, model, **options) if albums else {}
    seen: dict[str, Any] = {**views, **{name: own.observations() for name, own in findings.items()}}
    return announce(with_rig_photographs(pipeline.run(seen, model, instants, **options), findings))


def matched(views: Mapping[str, Any], albums: Mapping[str, Album], match: Match) -> Instants:
    """Each view's instant. All of an album's photographs count, so that their order holds where no board is found."""
    camera_names(views)
    names = {name: list(albums[name].sources) if name in albums else own.names for name, own in views.items()}
    return matching.instants(names, match)


@torch.no_grad()
def observe_rig(
    albums: Mapping[str, Album],
    instants: Instants,
    target: Target | float,
    second_look: bool,
    model: Any,
    **options: Any,
) -> dict[str, Findings]:
    """Each camera's points, found and measured as for one camera. A number is any chessboard's spacing."""
    matching.require_links(instants)
    choices, findings = choices_by_camera(list(instants), model, options), {}
    for name, album in albums.items():
        with about(name):
            findings[name] = first_look(album, target, partial=True, thumbnails=True, all_frames=True)
        if isinstance(target, float):  # Once it is worked out, it is every camera's.
            target = findings[name].target
    findings = with_common_frames(findings, instants)
    for name, own in findings.items():
        with about(name):
            findings[name] = looked_again(own, second_look, *choices[name])
    return findings


def with_rig_photographs(result: RigCalibration, findings: Mapping[str, Findings]) -> RigCalibration:
    for name, own in findings.items():
        with_photographs(result.cameras[name], own)
    return result
