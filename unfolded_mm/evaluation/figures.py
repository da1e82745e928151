"""Figures for papers and for TensorBoard. They are built without pyplot, so no global state changes."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from unfolded_mm.estimators.score import Score
from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.intervals import rate_interval
from unfolded_mm.evaluation.labels import axis_title, describe
from unfolded_mm.evaluation.point import PICTURE_FLOOR_DB
from unfolded_mm.evaluation.records import PointRecord

METRIC_TITLES = {
    "nmse_db": "NMSE (dB)",
    "mse": "MSE",
    "tpr": "TPR",
    "fnr": "miss rate (FNR)",
    "fpr": "false-alarm rate (FPR)",
}
# Okabe and Ito's colours, which survive colour blindness; the markers survive printing in grey.
_STYLES = {
    "unfolded_plus": ("#D55E00", "o", "-"),
    "unfolded": ("#E69F00", "s", "-"),
    "mm": ("#0072B2", "D", "-"),
    "mm_paper": ("#56B4E9", "d", "-"),
    "amp": ("#009E73", "^", "--"),
    "hygamp": ("#CC79A7", "P", "--"),
    "gturbo": ("#7B3294", "x", "--"),
    "covariance": ("#8C6D31", "+", "--"),
    "oracle": ("#000000", ".", ":"),
    "genie": ("#777777", "*", ":"),
}
_PANEL_INCHES, _MOST_COLUMNS = (3.3, 2.7), 4


def style(name: str, names: Sequence[str]) -> dict[str, Any]:
    """An estimator looks the same in every figure."""
    # Others start late in the colour map, because its first colours are close to those that are taken.
    others = [other for other in names if other not in _STYLES]
    colour, marker, line = _STYLES.get(name) or (colormaps["tab20"]((others.index(name) + 16) % 20), "h", "-.")
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": 4.5, "linewidth": 1.2}


def detectors(points: Arrangement) -> list[str]:
    """The estimators that are not told which devices are active."""
    return [name for name in points.estimators if name not in ("oracle", "genie")]


def metric_figure(points: Arrangement, metric: str) -> Figure:
    """``metric`` against the swept key. Error rates have confidence intervals, and upper limits where no error fell."""
    names, panels = points.estimators, points.panels()
    widen = 1 if points.numeric else max(1, len(next(iter(panels.values()))) / 3)
    figure, grid = _panels(len(panels), widen)
    for axes, (title, records) in zip(grid, panels.items(), strict=True):
        for order, name in enumerate(names):
            # Named points have no order, so their markers stand side by side, with no line.
            shift = (order - (len(names) - 1) / 2) * 0.7 / len(names)
            xs = [points.x(record) if points.numeric else place + shift for place, record in enumerate(records)]
            look = style(name, names) | ({} if points.numeric else {"linestyle": "none", "markersize": 6})
            scores = [record.outcomes[name].score if name in record.outcomes else Score() for record in records]
            if metric not in ("fnr", "fpr"):
                axes.plot(xs, np.array([getattr(score, metric) for score in scores], dtype=float), **look)
            elif name in detectors(points):
                _plot_rates(axes, xs, [_counts(score, metric) for score in scores], look)
        if not points.numeric:
            labels = [describe(points.keys[0], points.x(r)) if points.keys else points.name(r) for r in records]
            ticks = [_drawable(textwrap.fill(label.replace("_", " "), 11)) for label in labels]
            axes.set_xticks(range(len(records)), ticks)
            axes.set_xlim(-0.5, len(records) - 0.5)
        axes.set(title=_drawable(title), xlabel=axis_title(points.keys[0]) if points.numeric else None)
        if metric in ("mse", "fnr", "fpr") and axes.dataLim.y1 > 0:
            axes.set_yscale("log")
    limit = Line2D(
        [], [], color="k", marker="v", markerfacecolor="none", linestyle="none", label="no errors: 95% limit"
    )
    if metric in ("fnr", "fpr"):
        return _finished(figure, METRIC_TITLES[metric], detectors(points), [limit])
    return _finished(figure, METRIC_TITLES[metric], names)


def trace_figure(points: Arrangement) -> Figure:
    """NMSE after each layer or iteration. A direct method is a level line."""

    def draw(axes: Axes, record: PointRecord, name: str, look: dict[str, Any]) -> None:
        trace = record.outcomes[name].trace
        if len(trace) == 1:
            axes.axhline(trace[0], **look | {"marker": None})
        else:
            axes.plot(range(1, len(trace) + 1), np.minimum(trace, 3), **look, markevery=0.1)
        axes.set(xscale="log", xlabel="layer or iteration")

    return _finished(_per_point(points, points.estimators, draw), "NMSE (dB)", points.estimators)


def roc_figure(points: Arrangement) -> Figure:
    """Misses against false alarms as the threshold moves. A curve ends where either count reaches zero."""
    names = detectors(points)

    def draw(axes: Axes, record: PointRecord, name: str, look: dict[str, Any]) -> None:
        outcome = record.outcomes[name]
        least = 0.7 / max(outcome.score.silent, 2), 0.7 / max(outcome.score.active, 2)
        axes.set(xscale="log", yscale="log", xlim=(least[0], 1), ylim=(least[1], 1), xlabel="false-alarm rate")
        alarms, misses = outcome.roc.curve()
        shown = (alarms > 0) & (misses > 0)
        if shown.any():
            axes.plot(alarms[shown], misses[shown], **look, markevery=max(int(shown.sum()) // 6, 1))
        else:
            height = 0.04 + 0.07 * len(axes.texts)
            note = _drawable(f"{name}: separates all")
            axes.text(0.03, height, note, color=look["color"], fontsize=8, transform=axes.transAxes)

    return _finished(_per_point(points, names, draw), "miss rate", names)


def channel_figure(record: PointRecord, title: str, names: Sequence[str]) -> Figure:
    """The first frame's angular channels: the truth, then each of ``names``."""
    pictures = {"true channels": record.picture, **{name: record.outcomes[name].picture for name in names}}
    figure, grid = _panels(len(pictures))
    for axes, (name, picture) in zip(grid, pictures.items(), strict=True):
        extent = (-1, 1, len(picture) + 0.5, 0.5)
        image = axes.imshow(picture, vmin=PICTURE_FLOOR_DB, vmax=15, aspect="auto", extent=extent, interpolation="none")
        linear = record.scenario["array_rows"] == 1
        axes.set(title=_drawable(name), xlabel="sine of the angle" if linear else "angle bin, scaled")
        axes.grid(visible=False)
    figure.colorbar(image, ax=grid, label="power (dB)")
    figure.supylabel("device (active ones first)", fontsize=10)
    figure.suptitle(_drawable(title))
    return figure


def _panels(count: int, widen: float = 1, share: bool = True) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    size = (max(_PANEL_INCHES[0] * widen * columns, 5.5), (_PANEL_INCHES[1] + 0.6 * (columns == 1)) * rows + 0.6)
    figure = Figure(figsize=size, layout="constrained")
    grid: list[Axes] = []
    for position in range(1, count + 1):
        grid.append(figure.add_subplot(rows, columns, position, sharey=grid[0] if grid and share else None))
        grid[-1].grid(alpha=0.3)
    return figure, grid


def _per_point(
    points: Arrangement, names: Sequence[str], draw: Callable[[Axes, PointRecord, str, dict[str, Any]], None]
) -> Figure:
    figure, grid = _panels(len(points.records), share=False)
    for axes, record in zip(grid, points.records, strict=True):
        axes.set_title(_drawable(points.name(record)), fontsize=10)
        for name in names:
            if name in record.outcomes:
                draw(axes, record, name, style(name, names))
    return figure


def _finished(figure: Figure, ylabel: str, names: Sequence[str], extra: Sequence[Line2D] = ()) -> Figure:
    handles = [*(Line2D([], [], label=_drawable(name), **style(name, names)) for name in names), *extra]
    longest = max((len(str(handle.get_label())) for handle in handles), default=0)
    columns = max(1, int(figure.get_figwidth() / (0.65 + 0.07 * longest)))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    figure.supylabel(ylabel, fontsize=10)
    return figure


def _drawable(text: str) -> str:
    """``text``, with its dollar signs made literal unless they enclose mathematics that matplotlib can set."""
    try:
        for line in text.splitlines() if "$" in text else ():
            MathTextParser("path").parse(line)
    except ValueError:
        return text.replace("$", r"\$")
    return text


def _counts(score: Score, metric: str) -> tuple[int, int]:
    return (score.misses, score.active) if metric == "fnr" else (score.false_alarms, score.silent)


def _plot_rates(axes: Axes, xs: Sequence[float], counts: Sequence[tuple[int, int]], look: dict[str, Any]) -> None:
    errors, trials = np.array(counts).T
    low, high = np.array([rate_interval(*count) for count in counts]).T
    rates = np.where(errors > 0, errors / np.maximum(trials, 1), np.nan)
    axes.errorbar(xs, rates, (rates - low, high - rates), elinewidth=0.6, **look)
    limits = np.where((errors == 0) & (trials > 0), high, np.nan)
    axes.plot(xs, limits, **look | {"marker": "v", "markerfacecolor": "none", "linestyle": "none"})
