"""Our CSV of detections: ``view,point,x,y,z,u,v``, a row per point. A rig's has ``camera`` too."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError, listed
from torchlens.files import PathLike, blaming, check_version, natural_order, plain_cell, write_table
from torchlens.formats.detections.spreadsheets import Table, read_table
from torchlens.formats.hints import Hints

# Version 2 has the column origin_known, and version 3 camera. A file is written as the oldest that holds it.
FORMAT_VERSION = 3
_MEASURES = ("x", "y", "z", "u", "v", "weight", "focus")
_SWITCHES = {"true": "1", "false": "0"}
_CONSTANTS = ("image_width", "image_height", "format_version")


def _require(table: Table, bad: np.ndarray, message: str) -> None:
    if bad.any():
        raise table.fault(int(bad.argmax()), message)


def _target_points(table: Table, values: dict[str, np.ndarray], target: Target | None) -> np.ndarray:
    if "x" in values and "y" in values:
        return np.stack([values["x"], values["y"], values.get("z", np.zeros(len(table.lines)))], -1)
    if "point" not in values or target is None or "x" in values or "y" in values:
        raise CalibrationError(
            "It needs x and y columns, or a point column and the target (target=chessboard target.cols=... "
            "target.rows=...)."
        )
    points = target.points.numpy()
    _require(
        table,
        (values["point"] < 0) | (values["point"] >= len(points)),
        f"the target's points are numbered 0 to {len(points) - 1}.",
    )
    return points[values["point"].astype(int)]


def _table(text: str, required: Sequence[str], optional: Sequence[str]) -> Table:
    return read_table(text, required, (*optional, "point", "origin_known", *_MEASURES, *_CONSTANTS))


def read(text: str, hints: Hints, target: Target | None) -> Observations:
    table = _table(text, ("view", "u", "v"), ["camera"])
    cameras = list(dict.fromkeys(table.columns.pop("camera", ())))
    if len(cameras) < 2:
        return _observations(table, _values(table), hints, target)
    several = (
        f"Its camera column names {len(cameras)} cameras ({listed(cameras)}). A rig is calibrated by torchlens rig, "
        "and read by tl.load_rig_observations."
    )
    values = _values(table)
    try:
        observations = _observations(table, values, hints, target)
    except CalibrationError as error:
        raise CalibrationError(f"{several} As one camera's: {error}") from error
    if "format_version" in values and values["format_version"][0] >= 3:
        raise CalibrationError(several)
    observations.remarks.append(f"All rows of the file were taken as one camera's. {several}")
    return observations


def read_rig(text: str, hints: Callable[[str], Hints], target: Target | None) -> dict[str, Observations]:
    """The cameras come in the order of their names, unless the file has a number for each."""
    table = _table(text, ("camera", "view", "u", "v"), ["camera_number"])
    labels = [plain_cell(cell) for cell in table.columns.pop("camera")]
    _require(table, np.array([not label for label in labels]), "camera is empty.")
    values, rows = _values(table), dict[str, list[int]]()
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    names = sorted(rows, key=natural_order)
    if (numbers := values.pop("camera_number", None)) is not None:
        _require(table, np.isnan(numbers), "camera_number is empty.")
        places = _per_view(table, "camera_number", numbers, [np.array(rows[name]) for name in names], "camera")
        names = [name for _, name in sorted(zip(places, names), key=lambda pair: pair[0])]
    views = {}
    for name in names:
        own = rows[name]
        part = Table({"view": [table.columns["view"][row] for row in own]}, [table.lines[row] for row in own], ",")
        with blaming(f"Camera {name}"):
            views[name] = _observations(part, {key: each[own] for key, each in values.items()}, hints(name), target)
    return views


def _values(table: Table) -> dict[str, np.ndarray]:
    if "origin_known" in table.columns:
        table.columns["origin_known"] = [_SWITCHES.get(cell.lower(), cell) for cell in table.columns["origin_known"]]
    mark = table.decimal_mark([name for name in _MEASURES if name in table.columns])
    return {name: table.numbers(name, mark, infinite=name == "focus") for name in table.columns if name != "view"}


def _observations(table: Table, values: dict[str, np.ndarray], hints: Hints, target: Target | None) -> Observations:
    for name in values.keys() & _CONSTANTS:
        _require(table, values[name] != values[name][0], f"{name} must be the same number in every row.")
    if "format_version" in values:
        check_version(float(values["format_version"][0]), FORMAT_VERSION)
    size = [values[name][0] for name in _CONSTANTS[:2]] if values.keys() >= set(_CONSTANTS[:2]) else None
    labels = [plain_cell(cell) for cell in table.columns["view"]]
    _require(table, np.array([not label for label in labels]), "view is empty.")
    if "point" in values:
        _require(table, values["point"] != np.round(values["point"]), "point must be a whole number.")
    pixels, points = np.stack([values["u"], values["v"]], -1), _target_points(table, values, target)
    seen = np.isfinite(pixels).all(-1)
    _require(table, seen & np.isnan(points).any(-1), "x, y or z is empty for a point that was seen.")
    weights = values.get("weight", np.ones(len(seen)))
    _require(table, seen & ~(weights >= 0), "weight must be a number, and not negative.")

    # Views and points are put in order, so that the order of the rows cannot matter.
    names = sorted(set(labels), key=natural_order)
    number = {name: index for index, name in enumerate(names)}
    views = np.array([number[label] for label in labels])
    keys = np.column_stack([values.get("point", points), views])
    order = np.lexsort(keys.T)
    repeated = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(1))
    if repeated.size:
        earlier, later = order[repeated[0] : repeated[0] + 2]
        raise table.fault(
            later, f"this point of view {labels[later]} was already given on line {table.lines[earlier]}."
        )
    groups = np.split(order, np.cumsum(np.bincount(views))[:-1])
    return Observations(
        [points[rows] for rows in groups],
        [pixels[rows] for rows in groups],
        hints.size(size),
        seen=[seen[rows] for rows in groups],
        weights=[weights[rows] for rows in groups],
        names=names,
        focus=_focus(table, values.get("focus"), groups),
        point_ids=[values["point"][rows] for rows in groups] if "point" in values else None,
        origin_known=_origin_known(table, values.get("origin_known"), groups),
    )


def _focus(table: Table, focus: np.ndarray | None, groups: Sequence[np.ndarray]) -> list[float] | None:
    if focus is None or np.isnan(focus).all():
        return None
    _require(table, ~(focus > 0), "focus must be a positive distance, or inf.")
    return _per_view(table, "focus", focus, groups)


def _origin_known(table: Table, known: np.ndarray | None, groups: Sequence[np.ndarray]) -> list[float] | None:
    if known is None:
        return None
    _require(table, (known != 0) & (known != 1), "origin_known must be 1 or 0.")
    return _per_view(table, "origin_known", known, groups)


def _per_view(
    table: Table, name: str, values: np.ndarray, groups: Sequence[np.ndarray], kind: str = "view"
) -> list[float]:
    for rows in groups:
        if (other := rows[values[rows] != values[rows[0]]]).size:
            raise table.fault(other[0], f"{name} differs from that of the same {kind} on line {table.lines[rows[0]]}.")
    return [values[rows[0]] for rows in groups]


def write(observations: Observations, path: PathLike) -> None:
    columns = _columns(observations, _optional([observations]))
    columns["format_version"] = itertools.repeat(2 if "origin_known" in columns else 1)
    write_table(path, list(columns), zip(*columns.values()))


def write_rig(views: Mapping[str, Observations], path: PathLike) -> None:
    if not views or len({str(name).strip() for name in views} - {""}) < len(views):
        raise CalibrationError("Cameras need distinct names to be saved as CSV.")
    parts = {str(name): _columns(own, _optional(views.values())) for name, own in views.items()}
    rows = (
        (name, *row, number, FORMAT_VERSION)
        for number, (name, columns) in enumerate(parts.items())
        for row in zip(*columns.values())
    )
    write_table(path, ["camera", *next(iter(parts.values())), "camera_number", "format_version"], rows)


def _optional(cameras: Collection[Observations]) -> set[str]:
    """The further columns that any of them needs."""
    needed = {
        "weight": any((each.weights != each.seen).any() for each in cameras),
        "focus": any(each.focus is not None for each in cameras),
        "origin_known": not all(each.origin_known.all() for each in cameras),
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
    return columns | dict(zip(_CONSTANTS, map(itertools.repeat, observations.image_size)))
