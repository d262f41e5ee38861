"""``calibrate_photos``: find, calibrate, look again at the photographs through the camera, calibrate."""

from collections.abc import Mapping
from typing import Any

import torch

from torchlens.calibration import pipeline
from torchlens.calibration.guide import Guide
from torchlens.calibration.result import Calibration
from torchlens.calibration.setup import ModelLike, check_choices
from torchlens.data.targets import Target
from torchlens.detection import UNREFINED, Album, Findings, Images, first_look
from torchlens.errors import CalibrationError, counted, listed

# Points that are new improve the camera where it was worst, so with more than this share of them it looks once more.
MANY_NEW = 0.02
MOST_LOOKS = 3


def calibrate_photos(
    photos: Images,
    target: Target | None = None,
    model: ModelLike = "auto",
    *,
    second_look: bool = True,
    progress: bool | None = None,
    workers: int | None = None,
    **options: Any,
) -> Calibration:
    """Calibrate a camera from its photographs of a target. ``options`` are ``calibrate``'s.

    Args:
        photos: A folder, an image, a video, several of these, or arrays ``(H, W)`` or ``(H, W, C)``.
        target: By default a chessboard whose size is worked out, with a spacing of 1.
        second_look: Predict every point through a first camera, add those that the pixels confirm, and measure
            them all again. False keeps the points as they were first found.
        progress: Show bars. By default, only on a terminal.
        workers: Threads that read and search the photographs.
    """
    check_photo_options(target, second_look)
    check_choices(model, options)
    findings = observe_photos(Album.of(photos, progress, workers), target or 1.0, second_look, model, **options)
    return pipeline.announce(with_photographs(pipeline.run(findings.observations(), model, **options), findings))


def check_photo_options(target: Any, second_look: Any) -> None:
    if target is not None and not isinstance(target, Target):
        raise CalibrationError(f"target is one of tl.targets, or None for any chessboard, not {target!r}.")
    if second_look not in (True, False):
        raise CalibrationError(f"second_look must be true or false, not {second_look!r}.")


def with_photographs(result: Calibration, findings: Findings) -> Calibration:
    result.photographs, result.notes = findings.photographs(), [*result.notes, *findings.notes]
    return result


@torch.no_grad()
def observe_photos(
    album: Album, target: Target | float, second_look: bool, model: ModelLike, **options: Any
) -> Findings:
    """All the steps before the last calibration. In place of the target, a number is any chessboard's spacing."""
    return looked_again(first_look(album, target, partial=True, thumbnails=True), second_look, model, options)


@torch.no_grad()
def looked_again(findings: Findings, second_look: bool, model: ModelLike, options: Mapping[str, Any]) -> Findings:
    if not second_look and not findings.sideways:
        return findings
    guide = Guide.of(findings.observations(), model, options)
    if guide is None:  # The last calibration will fail too, and say why.
        return findings
    findings = _with_sideways(findings, guide)
    if not second_look:
        return findings

    seeds = findings.observations().point_count
    for _ in range(MOST_LOOKS):
        before = findings.observations()
        versions = findings.look_again(guide.camera, guide.poses(before))
        preferred = next(iter(versions))
        after = versions[preferred].observations()
        # With no new point there is no new part of the lens to choose a model for.
        is_the_same = after.point_count == before.point_count and guide.plan.automatic
        guide = Guide.of(after, model, options, guide.plan.setup.model if is_the_same else "auto") or guide
        if UNREFINED not in versions or after.point_count <= (1 + MANY_NEW) * before.point_count:
            break
        findings = versions[UNREFINED]
    measured = {window: each.observations() for window, each in versions.items()}
    window = guide.best_of(measured, preferred)
    findings = _without_strangers(versions[window], guide)
    return findings.updated({}, _second_look_note(window, seeds, measured[window].point_count))


def _with_sideways(findings: Findings, guide: Guide) -> Findings:
    """Take in the files that were saved already turned, where the lens shows which way that was."""
    entries, turned = {}, []
    for name, entry in findings.sideways.items():
        ways = {str(clockwise): entry.turned(clockwise) for clockwise in (True, False)}
        sightings = {way: each.sighting for way, each in ways.items() if each.sighting is not None}
        fitting = guide.that_fit(findings.observations(sightings))
        if len(fitting) == 1:
            entries[name] = ways[fitting[0]]
            turned.append(name)
        elif fitting:
            entries[name] = entry._replace(
                skipped="saved already turned, and the lens is too symmetric to show which way (turn such files back, "
                "or save them with the rotation as an EXIF tag only)"
            )
        else:
            entries[name] = entry._replace(
                skipped="in the other orientation, and fitting this camera turned neither way"
            )
    notes = [f"Turned back to the sensor's orientation, which the lens showed: {listed(turned)}."] if turned else []
    return findings.updated(entries, *notes)


def _without_strangers(findings: Findings, guide: Guide) -> Findings:
    """A chequered patch that is not the whole target has only the camera to vouch for it."""
    patches = [name for name, sighting in findings.used.items() if not sighting.seen.all() and name in guide.misfits]
    reason = "the pattern found there is no flat board before this camera"
    return findings.updated({name: findings.entries[name]._replace(skipped=reason) for name in patches})


def _second_look_note(window: str, before: int, after: int) -> str:
    change = f"added {counted(after - before, 'point')} and " if after > before else ""
    if after < before:
        change = f"dropped {counted(before - after, 'point')} that the pixels did not confirm, and "
    return f"A second look through the camera {change}{window}."
