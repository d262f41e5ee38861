"""Plots of a study: bias, standard deviation and error."""

import math
from collections import defaultdict
from typing import Any, Literal

from matplotlib.figure import Figure

from torchlens.analysis.studies import FACTORS, Statistics, Study
from torchlens.errors import require_type, unknown

Factor = Literal["noise", "views", "tilt"]
_AXES: dict[Factor, str] = {"noise": "noise (px)", "views": "views", "tilt": "largest tilt (degrees)"}


def varied_factors(study: Study) -> list[Factor]:
    """The numeric settings that take more than one value."""
    return [factor for factor in _AXES if len({getattr(record, factor) for record in study.records}) > 1]


def plot_study(study: Study, against: Factor | None = None, quantity: str = "fx") -> Figure:
    """Return plots of a parameter's bias and standard deviation, and of the true pixel error, along one setting.

    Args:
        study: The result of ``tl.analysis.study``.
        against: The setting on the horizontal axis: ``"noise"``, ``"views"`` or ``"tilt"``. By default it is the first
            that varies.
        quantity: The name of the parameter to show.

    Raises:
        CalibrationError: If the study has no such setting or quantity.
    """
    require_type("study", study, Study)
    against = against or (varied_factors(study) or ["noise"])[0]
    rows = study.statistics()
    if against not in _AXES:
        raise unknown("setting", against, _AXES)
    if quantity not in (quantities := dict.fromkeys(row.quantity for row in rows)):
        raise unknown("quantity", quantity, quantities)
    others = [f for f in FACTORS if f != against and len({getattr(row, f) for row in rows}) > 1] or ["model"]
    lines: dict[str, dict[str, list[Statistics]]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(rows, key=lambda row: getattr(row, against)):
        lines[", ".join(f"{factor} {getattr(row, factor)}" for factor in others)][row.quantity].append(row)

    figure = Figure(figsize=(13, 4.2 + 0.2 * (len(lines) // 4)), layout="constrained")
    bias, spread, error = figure.subplots(1, 3)
    for number, (label, by_quantity) in enumerate(lines.items()):
        style: dict[str, Any] = {
            "color": f"C{number % 10}",
            "marker": "os^D"[number // 10 % 4],
            "markersize": 4,
        }
        own, pixels = by_quantity[quantity], by_quantity["pixel_error"]
        x = [getattr(row, against) for row in own]
        bias.errorbar(
            x,
            [r.bias for r in own],
            [2 * r.spread / max(r.trials, 1) ** 0.5 for r in own],
            capsize=3,
            **style,
        )
        spread.plot(x, [row.spread for row in own], **style)
        spread.plot(x, [row.predicted_spread for row in own], linestyle="--", marker="_", color=style["color"])
        error.plot(
            [getattr(row, against) for row in pixels],
            [row.rms_error for row in pixels],
            label=label.replace("$", r"\$"),
            **style,
        )
        for row, pixel in zip(own, pixels):
            for axes, value in ((bias, row.bias), (spread, row.spread), (error, pixel.rms_error)):
                if row.failed:
                    spot = getattr(row, against), value if math.isfinite(value) else 0
                    note = f"{row.failed} of {row.failed + row.trials} failed"
                    axes.annotate(note, spot, (4, 4), textcoords="offset points", color=style["color"], fontsize=8)
    bias.axhline(0, color="black", linewidth=0.5)
    titles = (
        f"Bias of {quantity}, with two standard errors",
        f"Standard deviation of {quantity}; dashed, as predicted",
        "Error against the true camera (px RMS)",
    )
    for axes, title in zip((bias, spread, error), titles):
        axes.set(xlabel=_AXES[against])
        axes.set_title(title, fontsize=11)
    for axes in (spread, error):
        axes.set_ylim(bottom=0)
    figure.legend(loc="outside lower center", ncols=min(len(lines), 4), frameon=False)
    return figure
