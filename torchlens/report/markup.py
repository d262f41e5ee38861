"""The parts of a report: one file, with no scripts and nothing to fetch."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from torchlens.errors import counted
from torchlens.files import PathLike, write_whole
from torchlens.report.figures import encode

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Margins(NamedTuple):
    """Where a figure's one plot lies. To find that by measuring its labels takes longer than to draw it."""

    left: float = 0.115
    right: float = 0.97
    bottom: float = 0.105
    top: float = 0.93


WITH_COLOUR_BAR, WITH_LEGEND = Margins(right=0.83), Margins(bottom=0.17)


def figure(drawn: Figure, caption: str, kind: str = "png", *, margins: Margins | None = None) -> str:
    if margins is not None:
        drawn.set_layout_engine(None)
        drawn.axes[0].set_position(Bbox.from_extents(margins.left, margins.bottom, margins.right, margins.top))
    data = base64.b64encode(encode(drawn, kind)).decode()
    return (
        f'<figure><img src="data:image/{kind};base64,{data}" '
        f'alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"


def folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def items(lines: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def verdict_box(said: str, warnings: Sequence[str]) -> str:
    if not warnings:
        return f'<div class="verdict"><h2>No warnings</h2>{said}</div>'
    title = f"Check before use: {counted(len(warnings), 'warning')}"
    return f'<div class="verdict doubtful"><h2>{title}</h2>{said}{items(warnings)}</div>'


def write_page(path: PathLike, title: str, body: Sequence[str]) -> Path:
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{escape(title)}</title>'
        f"<style>{resources.files('torchlens.report').joinpath('page.css').read_text()}</style>"
    )
    return write_whole(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n",
    )
