"""What the plots share. Nothing here touches pyplot or its global state."""

import io
import math
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchlens.files import PathLike, write_whole

BLUE, RED, GREY = "#2166ac", "#d6452c", "#777777"
SIZE = (6.4, 4.8)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def single(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=SIZE, layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(title, parse_math=False, fontsize=11)
    return figure, axes


def as_image(axes: Axes, image_size: tuple[int, int]) -> None:
    width, height = image_size
    axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), aspect="equal", xlabel="u (px)", ylabel="v (px)")


def round_number(value: float) -> float:
    """The 1, 2 or 5 times a power of ten just below."""
    power = 10.0 ** math.floor(math.log10(value))
    return max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-9)) * power


def arrows(axes: Axes, spots: np.ndarray, vectors: np.ndarray, gain: float, **style: Any) -> Any:
    return axes.quiver(*spots.T, *(vectors * gain).T, angles="xy", scale_units="xy", scale=1, width=0.003, **style)


def heat_map(
    figure: Figure, axes: Axes, pixels: Tensor, values: Tensor, valid: Tensor, label: str, log: bool = True
) -> None:
    """Values on a grid of pixels, on a log scale if allowed and they span decades. Grey means no answer."""
    shown = np.ma.masked_where(~array(valid), array(values))
    high = max(float(np.percentile(shown.compressed(), 99)), 1e-12)
    low = float(np.percentile(shown.compressed(), 2))
    wide = log and low > 1e-9 and high > 30 * low
    axes.set_facecolor("#cccccc")
    u, v = array(pixels).transpose(2, 0, 1)
    mesh = axes.pcolormesh(
        u, v, shown, norm="log" if wide else "linear", vmin=low if wide else 0, vmax=high, shading="nearest"
    )
    figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label, extend="max")


def encode(figure: Figure, kind: str, dpi: float = 110) -> bytes:
    content = io.BytesIO()
    # With no date and no random names in it, the same figure gives the same file.
    dates = {"pdf": "CreationDate", "svg": "Date"}
    undated: dict[str, Any] = {"metadata": {dates[kind]: None}} if kind in dates else {}
    salt = matplotlib.rc_context({"svg.hashsalt": "torchlens"}) if kind == "svg" else nullcontext()
    with warnings.catch_warnings(), salt:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A label in a script that the font lacks.
        figure.savefig(content, format=kind, dpi=dpi, **undated)
    return content.getvalue()


def warm_up() -> None:
    """Load what matplotlib loads only when it first draws."""
    encode(single("0")[0], "png")


def save_figure(figure: Figure, path: PathLike, dpi: float = 110) -> Path:
    """Write a figure whole or not at all, in the format that the name implies.

    Args:
        figure: Any matplotlib figure.
        path: The file to write.
        dpi: The resolution, in dots per inch.

    Returns:
        The file's path.
    """
    return write_whole(path, encode(figure, Path(path).suffix[1:].lower() or "png", dpi))
