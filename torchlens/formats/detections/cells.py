"""Numbers in a table's cells, with either decimal mark."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from torchlens.errors import CalibrationError

LARGEST = 1e15
INFINITE_IN, SWITCH_IN = "focus", "origin_known"
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUP_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?\d{{1,3}}(?:[{other} '\u2019]\d{{3}})+\{mark}\d+") for mark, other in _OTHER.items()
}
_SWITCHES = {"true": 1.0, "false": 0.0}


class Cell(NamedTuple):
    line: int
    column: str
    text: str

    def fault(self, message: str) -> CalibrationError:
        return CalibrationError(f"Line {self.line}: {self.column} is {self.text[:40]!r}, {message}")


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """Return the decimal mark of the first unambiguous cell. A cell such as 1,234 is ambiguous."""
    doubtful = None
    with_whole_numbers = set()
    for cell in cells:
        if _GROUP_OR_DECIMAL.fullmatch(cell.text):
            doubtful = doubtful or cell
        elif "," in cell.text or "." in cell.text:
            last = max(",.", key=cell.text.rfind)
            return last if cell.text.count(last) == 1 else _OTHER[last]
        elif cell.text:
            with_whole_numbers.add(cell.column)
    if doubtful is None:
        return "."
    mark = "," if "," in doubtful.text else "."
    if doubtful.column in with_whole_numbers and (mark == "," or delimiter == ";"):
        raise doubtful.fault(
            "which may be a decimal or thousands. Save without thousands separators, or with other than three decimals."
        )
    return mark


def _number(text: str, mark: str) -> float | None:
    if _PLAIN.fullmatch(plain := text if mark == "." else text.replace(".", "?").replace(",", ".")):
        return float(plain)
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[{_OTHER[mark]} '\u2019]", "", text).replace(",", "."))
    return None


def value_of(cell: Cell, mark: str) -> float:
    """Return a cell's number, or NaN for an empty cell."""
    if not cell.text:
        return math.nan
    if (value := _number(cell.text, mark)) is not None:
        if abs(value) > LARGEST and cell.column != INFINITE_IN:
            raise cell.fault("which is too large.")
        return value
    if cell.column == INFINITE_IN and cell.text.lower() in ("inf", "infinity", "\u221e"):
        return math.inf
    if cell.column == SWITCH_IN and cell.text.lower() in _SWITCHES:
        return _SWITCHES[cell.text.lower()]
    if _number(cell.text, _OTHER[mark]) is not None:
        raise cell.fault("but other numbers have the other decimal mark. Use one throughout.")
    cure = " Leave u and v empty for a point that was not seen." if cell.column in ("u", "v") else ""
    raise cell.fault(f"which is not a number.{cure}")
