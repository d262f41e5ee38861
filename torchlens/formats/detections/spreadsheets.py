"""Tables as people and spreadsheets save them: any delimiter, decimal mark, title or padding."""

import csv
import io
import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from torchlens.errors import CalibrationError

DELIMITERS = ",;\t|"
HEADER_WITHIN = 100
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUP_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None}
)


class NoHeader(CalibrationError):
    """No line names the columns that are needed."""


@dataclass
class Table:
    """The wanted columns as text, and each row's line in the file."""

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str

    def fault(self, row: int, message: str) -> CalibrationError:
        return CalibrationError(f"Line {self.lines[row]}: {message}")

    def decimal_mark(self, names: Collection[str]) -> str:
        """The one mark that these columns use, unless 1,234 could as well be a thousand and more."""
        cells = [
            (name, row, cell)
            for name in names
            for row, cell in enumerate(self.columns[name])
            if "," in cell or "." in cell
        ]
        sure: dict[str, tuple[str, int, str]] = {}
        for name, row, cell in cells:
            if not _GROUP_OR_DECIMAL.fullmatch(cell):
                last = max(",.", key=cell.rfind)
                sure.setdefault(last if cell.count(last) == 1 else ",."[last == ","], (name, row, cell))
        if len(sure) > 1:
            name, row, cell = max(sure.values(), key=lambda place: place[1])
            raise self.fault(
                row,
                f"{name} is {cell[:40]!r}, but other numbers have the other decimal mark. Use one throughout.",
            )
        if sure or not cells:
            return next(iter(sure), ".")
        name, row, cell = cells[0]
        mark = "," if "," in cell else "."
        whole = any(c and mark not in c for c in self.columns[name])
        if whole and (mark == "," or self.delimiter == ";"):
            raise self.fault(
                row,
                f"{name} is {cell!r}, which may be a decimal or thousands. "
                "Save without thousands separators, or with other than three decimals.",
            )
        return mark

    def numbers(self, name: str, mark: str = ".", *, infinite: bool = False) -> np.ndarray:
        """A column's values, with NaN for empty cells."""
        cells, group = self.columns[name], ",."[mark == ","]
        grouped = re.compile(rf"[+-]?\d{{1,3}}(?:[{group} '\u2019]\d{{3}})+\{mark}\d+")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            text = cell if mark == "." else cell.replace(".", "?").replace(",", ".")
            if _PLAIN.fullmatch(text):
                values[row] = float(text)
            elif grouped.fullmatch(cell):
                values[row] = float(re.sub(rf"[{group} '\u2019]", "", cell).replace(",", "."))
            elif infinite and cell.lower() in ("inf", "infinity", "\u221e"):
                values[row] = np.inf
            elif cell:
                cure = " Leave u and v empty for a point that was not seen." if name in "uv" else ""
                raise self.fault(row, f"{name} is {cell[:40]!r}, which is not a number.{cure}")
        if not infinite and (huge := np.flatnonzero(np.abs(values) > 1e15)).size:
            raise self.fault(huge[0], f"{name} is {cells[huge[0]][:40]!r}, which is too large.")
        return values


def _name(cell: str) -> str:
    """A header without case, padding, a comment sign or a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell.strip().lstrip("#").strip()).strip('"').lower().replace(" ", "_")


def read_table(text: str, required: Collection[str], optional: Collection[str]) -> Table:
    text = text.translate(_TYPOGRAPHY)
    stream = io.StringIO(text)
    nearest: tuple[int, set[str]] = 1, set(required)
    for line, content in enumerate(itertools.islice(stream, HEADER_WITHIN), 1):
        for delimiter in DELIMITERS:
            header = [
                _name(cell[:200])
                for cell in next(
                    csv.reader([content[:100_000].replace("\0", "")], delimiter=delimiter, skipinitialspace=True),
                    [],
                )
            ]
            missing = set(required) - set(header)
            if not missing:
                return _rows(stream, delimiter, header, line, {*required, *optional})
            nearest = min(nearest, (line, missing), key=lambda found: len(found[1]))
    raise NoHeader(
        f"Line {nearest[0]}: the header lacks {', '.join(sorted(nearest[1]))}. It should be "
        f"{'camera,' if 'camera' in required else ''}view,point,x,y,z,u,v, where u and v are pixels."
    )


def _rows(stream: io.StringIO, delimiter: str, header: list[str], header_line: int, wanted: set[str]) -> Table:
    for name in wanted:
        if header.count(name) > 1:
            raise CalibrationError(f"Line {header_line}: two columns are named {name}. Rename one.")
    places = {name: header.index(name) for name in wanted if name in header}
    needed, first = max(places.values()) + 1, min(places.values())
    rows, lines = [], []
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if not any(cells) or (cells[0].startswith("#") and not any(cells[1:])):
                continue
            if (
                len(cells) >= needed
                and not cells[first][:1].isdigit()
                and [_name(c) for c in cells[:needed]] == header[:needed]
            ):
                continue  # Files were joined end to end.
            if len(cells) < needed or any(cells[len(header) :]):
                hint = (
                    " With decimal commas, separate the columns by semicolons."
                    if delimiter == "," and len(cells) > needed
                    else ""
                )
                raise CalibrationError(
                    f"Line {header_line + reader.line_num}: "
                    f"it has {len(cells)} cells, but the header has {len(header)}.{hint}"
                )
            rows.append(cells)
            lines.append(header_line + reader.line_num)
    except csv.Error as error:
        raise CalibrationError(f"Line {header_line + reader.line_num}: {error}.") from error
    if not rows:
        raise CalibrationError("It has a header but no rows.")
    return Table({name: [cells[place] for cells in rows] for name, place in places.items()}, lines, delimiter)
