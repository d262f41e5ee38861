"""Point clouds in PLY files, as nerfstudio keeps them beside its transforms.json."""

import re

import numpy as np

from torchlens.errors import CalibrationError
from torchlens.formats.scenes.colmap_records import require_count

_TYPES = {
    **dict(zip(("char", "uchar", "short", "ushort", "int", "uint", "float", "double"), "bBhHiIfd")),
    **dict(zip(("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"), "bBhHiIfd")),
}
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_HEADER = re.compile(rb"ply\s(.{0,65536}?)\send_header\r?\n", re.DOTALL)
_COLORS = ("red", "green", "blue")


def read(content: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the vertices ``(P, 3)``, and their colours if it has them as bytes."""
    header = _HEADER.match(content)
    text = header[1].decode("latin-1") if header else ""
    encoding = re.search(r"format (\w+)", text)
    vertices = re.match(r"vertex (\d{1,18})(.*?)(?:\nelement |\Z)", text.partition("element ")[2], re.DOTALL)
    if header is None or encoding is None or vertices is None:
        raise CalibrationError("It is no PLY file that starts with its vertices.")
    count = int(vertices[1])
    require_count(count, "points")
    try:
        properties = re.findall(r"property (\w+) (\w+)", vertices[2])
        layout = np.dtype([(name, _BYTE_ORDERS[encoding[1]] + _TYPES[kind]) for kind, name in properties])
        if encoding[1] == "ascii":
            fields = content[header.end() :].split(None, count * len(properties))[: count * len(properties)]
            columns = dict(
                zip((name for _, name in properties), np.array(fields, np.float64).reshape(count, len(properties)).T)
            )
        else:
            table = np.frombuffer(content, layout, count, header.end())
            columns = {name: table[name] for _, name in properties}
        points = np.stack([columns[axis] for axis in "xyz"], -1).astype(np.float64)
    except (KeyError, ValueError) as error:
        raise CalibrationError(
            f"It does not hold {count:,} vertices with x, y and z. It is cut short or damaged."
        ) from error
    if not np.isfinite(points).all():
        raise CalibrationError("One of its vertices is not finite.")
    has_colors = all(name in columns and layout[name] == np.uint8 for name in _COLORS)
    return points, np.nan_to_num(np.stack([columns[name] for name in _COLORS], -1)).clip(0, 255).astype(
        np.uint8
    ) if has_colors else None


def write(points: np.ndarray, colors: np.ndarray | None) -> bytes:
    table = np.empty(len(points), [("position", "<f8", 3), ("color", "u1", 3)])
    table["position"], table["color"] = points, 128 if colors is None else colors
    properties = [*(f"property double {axis}" for axis in "xyz"), *(f"property uchar {name}" for name in _COLORS)]
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}", *properties, "end_header", ""]
    return "\n".join(lines).encode() + table.tobytes()
