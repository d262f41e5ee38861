"""Writing our CSV of detections, as the oldest version that holds them."""

import itertools
from collections.abc import Collection, Iterable, Mapping

from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError
from torchlens.files import PathLike, write_table
from torchlens.formats.detections.csv_table import CONSTANTS, FORMAT_VERSION, MOTION, RIG_VERSION


def write(observations: Observations, path: PathLike) -> None:
    columns = _columns(observations, _optional([observations]))
    version = 2 if "origin_known" in columns else 1
    columns["format_version"] = itertools.repeat(FORMAT_VERSION if observations.velocities is not None else version)
    write_table(path, list(columns), zip(*columns.values()))


def write_rig(views: Mapping[str, Observations], path: PathLike) -> None:
    if not views or len({str(name).strip() for name in views} - {""}) < len(views):
        raise CalibrationError("Cameras need distinct names to be saved as CSV.")
    parts = {str(name): _columns(own, _optional(views.values())) for name, own in views.items()}
    if all(each.unique_numbering for each in views.values()):  # An older reader ignores this column, at no harm.
        for columns in parts.values():
            columns["unique_numbering"] = itertools.repeat(1)
    version = FORMAT_VERSION if "velocities" in _optional(views.values()) else RIG_VERSION
    rows = (
        (name, *row, number, version)
        for number, (name, columns) in enumerate(parts.items())
        for row in zip(*columns.values())
    )
    write_table(path, ["camera", *next(iter(parts.values())), "camera_number", "format_version"], rows)


def _optional(cameras: Collection[Observations]) -> set[str]:
    """Return the optional columns that any of the observations need."""
    needed = {
        "weight": any((each.weights != each.seen).any() for each in cameras),
        "focus": any(each.focus is not None for each in cameras),
        "origin_known": not all(each.origin_known.all() for each in cameras),
        **{name: any(getattr(each, name) is not None for each in cameras) for name in (*MOTION, "frame_rate")},
    }
    return {name for name in needed if needed[name]}


def _columns(observations: Observations, optional: Collection[str]) -> dict[str, Iterable[object]]:
    if len({name.strip() for name in observations.names} - {""}) < len(observations):
        raise CalibrationError("Views need distinct names to be saved as CSV.")
    present = observations.present
    views, seen = present.nonzero()[:, 0].tolist(), observations.seen[present].tolist()
    columns: dict[str, Iterable[object]] = {
        "view": (observations.names[view] for view in views),
        "point": observations.point_ids[present].tolist(),
    }
    columns |= zip("xyz", observations.target_points[present].T.tolist())
    for name, values in zip("uv", observations.image_points[present].T.tolist()):
        columns[name] = [value if is_seen else "" for value, is_seen in zip(values, seen)]
    if "weight" in optional:
        columns["weight"] = observations.weights[present].tolist()
    if "focus" in optional:
        columns["focus"] = itertools.repeat("") if observations.focus is None else observations.focus[views].tolist()
    if "origin_known" in optional:
        columns["origin_known"] = observations.origin_known[views].long().tolist()
    for attribute, pair in MOTION.items():
        if attribute in optional:
            motion = getattr(observations, attribute)
            columns |= zip(pair, [itertools.repeat("")] * 2 if motion is None else motion[present].T.tolist())
    if "frame_rate" in optional:
        columns["frame_rate"] = itertools.repeat(observations.frame_rate or "")
    return columns | dict(zip(CONSTANTS, map(itertools.repeat, observations.image_size)))
