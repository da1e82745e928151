"""Figures for papers and for TensorBoard. They are built without pyplot, so no global state changes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfolded_mm.estimators.score import Score
from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.intervals import rate_interval
from unfolded_mm.evaluation.labels import axis_title, describe
from unfolded_mm.evaluation.point import PICTURE_FLOOR_DB
from unfolded_mm.evaluation.records import PointRecord
from unfolded_mm.evaluation.style import Look, in_lines, style

METRIC_TITLES = {
    "nmse_db": "NMSE (dB)",
    "mse": "MSE",
    "tpr": "TPR",
    "fnr": "miss rate (FNR)",
    "fpr": "false-alarm rate (FPR)",
}


def detectors(points: Arrangement) -> list[str]:
    """The estimators that are not told which devices are active."""
    return [name for name in points.estimators if name not in ("oracle", "genie")]


def metric_figure(points: Arrangement, metric: str) -> Figure:
    """``metric`` against the swept key. Error rates have confidence intervals, and upper limits where no error fell."""
    names, panels = points.estimators, points.panels()
    figure, grid = points.look.panels(len(panels), 1 if points.numeric else len(next(iter(panels.values()))))
    for axes, (title, records) in zip(grid, panels.items(), strict=True):
        for order, name in enumerate(names):
            # Named points have no order, so their markers stand side by side, with no line.
            shift = (order - (len(names) - 1) / 2) * 0.7 / len(names)
            xs = [points.x(record) if points.numeric else place + shift for place, record in enumerate(records)]
            look = style(name, names) | ({} if points.numeric else {"linestyle": "none", "markersize": 5})
            scores = [record.outcomes[name].score if name in record.outcomes else Score() for record in records]
            if metric not in ("fnr", "fpr"):
                axes.plot(xs, np.array([getattr(score, metric) for score in scores], dtype=float), **look)
            elif name in detectors(points):
                _plot_rates(axes, xs, [_counts(score, metric) for score in scores], look)
        if not points.numeric:
            labels = [describe(points.keys[0], points.x(r)) if points.keys else points.name(r) for r in records]
            ticks = [in_lines(label.replace("_", " "), 1) for label in labels]
            # A character is about 0.06 inches wide at 7 points. Labels that would touch are slanted.
            longest = max(len(line) for tick in ticks for line in tick.splitlines() or [""])
            room = figure.get_figwidth() / axes.get_gridspec().ncols - 0.6  # type: ignore[union-attr]
            slanted = 0.0085 * (points.look.font_size - 1) * longest * len(ticks) > room
            axes.set_xticks(range(len(records)), ticks, rotation=35 * slanted, ha="right" if slanted else "center")
            axes.set_xlim(-0.5, len(records) - 0.5)
        points.look.set_title(axes, title)
        axes.set_xlabel(axis_title(points.keys[0]) if points.numeric else "")
        if metric in ("mse", "fnr", "fpr") and axes.dataLim.y1 > 0:
            axes.set_yscale("log")
    limit = Line2D(
        [], [], color="k", marker="v", markerfacecolor="none", linestyle="none", label="no errors: 95% limit"
    )
    if metric in ("fnr", "fpr"):
        return _finished(figure, points.look, METRIC_TITLES[metric], detectors(points), [limit])
    return _finished(figure, points.look, METRIC_TITLES[metric], names)


def trace_figure(points: Arrangement) -> Figure:
    """NMSE after each layer or iteration. A direct method is a level line."""

    def draw(axes: Axes, record: PointRecord, name: str, look: dict[str, Any]) -> None:
        trace = record.outcomes[name].trace
        if len(trace) == 1:
            axes.axhline(trace[0], **look | {"marker": None})
        else:
            axes.plot(range(1, len(trace) + 1), np.minimum(trace, 3), **look, markevery=0.1)
        axes.set(xscale="log", xlabel="layer or iteration")

    return _finished(
        _per_point(points, points.records, points.estimators, draw), points.look, "NMSE (dB)", points.estimators
    )


def roc_figure(points: Arrangement) -> Figure:
    """Misses against false alarms as the threshold moves, with a marker at each detector's own threshold.

    A count of zero is drawn on the axis. Points at which no detector makes an error are listed, and not drawn.
    """
    names = detectors(points)

    def draw(axes: Axes, record: PointRecord, name: str, look: dict[str, Any]) -> None:
        score = record.outcomes[name].score
        least = 0.5 / max(score.silent, 2), 0.5 / max(score.active, 2)
        axes.set(xscale="log", yscale="log", xlim=(least[0], 1), ylim=(least[1], 1), xlabel="false-alarm rate")
        alarms, misses = record.outcomes[name].roc.curve()
        axes.plot(alarms.clip(least[0]), misses.clip(least[1]), **look | {"marker": None})
        own = max(score.fpr or 0, least[0]), max(score.fnr or 0, least[1])
        axes.plot(*own, **look | {"markersize": 5}, clip_on=False, zorder=3)

    def errors(record: PointRecord) -> int:
        return sum(
            each.score.misses + each.score.false_alarms for name, each in record.outcomes.items() if name in names
        )

    drawn = [record for record in points.records if errors(record)] or points.records
    figure = _finished(_per_point(points, drawn, names, draw), points.look, "miss rate", names)
    if faultless := [points.name(record) for record in points.records if not errors(record)]:
        figure.suptitle(
            in_lines(f"No errors at {'; '.join(faultless)}", 1000), fontsize=points.look.font_size, wrap=True
        )
    return figure


def channel_figure(record: PointRecord, title: str, names: Sequence[str], look: Look | None = None) -> Figure:
    """The first frame's angular channels: the truth, then each of ``names``."""
    look = look or Look()
    pictures = [
        ("true channels", record.picture),
        *((look.title(name), record.outcomes[name].picture) for name in names),
    ]
    figure, grid = look.panels(len(pictures))
    for axes, (name, picture) in zip(grid, pictures, strict=True):
        extent = (-1, 1, len(picture) + 0.5, 0.5)
        image = axes.imshow(picture, vmin=PICTURE_FLOOR_DB, vmax=15, aspect="auto", extent=extent, interpolation="none")
        axes.set_title(name, fontsize=look.font_size)
        axes.set_xlabel("sine of the angle" if record.scenario["array_rows"] == 1 else "angle bin, scaled")
        axes.grid(visible=False)
    bar = figure.colorbar(image, ax=grid)
    bar.set_label("power (dB)", fontsize=look.font_size)
    bar.ax.tick_params(labelsize=look.font_size - 1)
    figure.supylabel("device (active ones first)", fontsize=look.font_size)
    figure.suptitle(in_lines(title, 50), fontsize=look.font_size)
    return figure


def _per_point(
    points: Arrangement,
    records: Sequence[PointRecord],
    names: Sequence[str],
    draw: Callable[[Axes, PointRecord, str, dict[str, Any]], None],
) -> Figure:
    figure, grid = points.look.panels(len(records), share=False)
    for axes, record in zip(grid, records, strict=True):
        points.look.set_title(axes, points.name(record))
        for name in names:
            if name in record.outcomes:
                draw(axes, record, name, style(name, points.estimators))
    return figure


def _finished(figure: Figure, look: Look, ylabel: str, names: Sequence[str], extra: Sequence[Line2D] = ()) -> Figure:
    handles = [*(Line2D([], [], label=look.title(name), **style(name, names)) for name in names), *extra]
    longest = max((len(str(handle.get_label())) for handle in handles), default=0)
    columns = max(1, int(figure.get_figwidth() / (look.font_size * (0.055 + 0.007 * longest))))
    figure.set_figheight(figure.get_figheight() + 0.02 * look.font_size * (-(-len(handles) // columns) - 1))
    layout = {"ncols": columns, "frameon": False, "columnspacing": 1, "fontsize": look.font_size}
    figure.legend(handles=handles, loc="outside lower center", **layout)
    figure.supylabel(ylabel, fontsize=look.font_size)
    return figure


def _counts(score: Score, metric: str) -> tuple[int, int]:
    return (score.misses, score.active) if metric == "fnr" else (score.false_alarms, score.silent)


def _plot_rates(axes: Axes, xs: Sequence[float], counts: Sequence[tuple[int, int]], look: dict[str, Any]) -> None:
    errors, trials = np.array(counts).T
    low, high = np.array([rate_interval(*count) for count in counts]).T
    rates = np.where(errors > 0, errors / np.maximum(trials, 1), np.nan)
    axes.errorbar(xs, rates, (rates - low, high - rates), elinewidth=0.6, **look)
    limits = np.where((errors == 0) & (trials > 0), high, np.nan)
    axes.plot(xs, limits, **look | {"marker": "v", "markerfacecolor": "none", "linestyle": "none"})
