"""The videos of several cameras, of which the same frames must be used."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchlens.detection import videos
from torchlens.detection.album import Album, Images
from torchlens.detection.findings import Findings
from torchlens.detection.survey import chose_frames, frame_choices
from torchlens.files import blaming


def in_step(cameras: Mapping[str, Images], progress: bool | None, workers: int | None) -> dict[str, Album]:
    """An album for each camera. Videos are taken to start together, and each camera's n-th goes with the others'."""
    albums = {}
    for name, images in cameras.items():
        with blaming(f"Camera {name}"):
            albums[name] = Album.of(images, progress, workers)
    for place in range(max((len(album.details) for album in albums.values()), default=0)):
        films = {name: list(album.details)[place] for name, album in albums.items() if place < len(album.details)}
        details = [albums[name].details[film] for name, film in films.items()]
        typical = [float(np.median(list(each.values()))) + 1e-9 for each in details]
        numbers = sorted(set().union(*details))
        joint = {n: sum(each.get(n, 0.0) / usual for each, usual in zip(details, typical)) for n in numbers}
        for name, film in films.items():
            albums[name] = albums[name].with_frames(film, videos.shortlist(joint))
    return albums


def with_common_frames(
    findings: Mapping[str, Findings], instants: Mapping[str, Mapping[str, str]]
) -> dict[str, Findings]:
    """Of the frames that were searched, keep those that are sharp and show the target in different places."""
    filmed = {camera: own for camera, own in findings.items() if own.album.details}
    choices = [
        frame_choices(own.album, own.entries, own.size).renamed(instants[camera]) for camera, own in filmed.items()
    ]
    chosen, kept = videos.choose(choices) if filmed else [], dict(findings)
    for (camera, own), choice in zip(filmed.items(), choices):
        sharp = set(chosen) & set(choice.sharp_enough())
        entries = {n: e for n, e in own.entries.items() if instants[camera][n] in sharp or not own.album.is_frame(n)}
        kept[camera] = replace(own, entries=entries, notes=(*own.notes, chose_frames(own.album, entries)))
    return kept
