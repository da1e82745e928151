"""Figures for papers and for TensorBoard. They are built without pyplot, so no global state changes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.labels import axis_title, describe
from unfolded_mm.evaluation.point import PICTURE_FLOOR_DB
from unfolded_mm.evaluation.records import Outcome, PointRecord
from unfolded_mm.evaluation.style import drawable, in_lines, style

_UPPER_LIMIT: dict[str, Any] = {"marker": "v", "markerfacecolor": "none", "linestyle": "none"}
METRIC_TITLES = {
    "nmse_db": "NMSE (dB)",
    "mse": "MSE",
    "tpr": "TPR",
    "fnr": "miss rate (FNR)",
    "fpr": "false-alarm rate (FPR)",
    "log_likelihood": "log-likelihood of hidden symbols",
}


def metric_figure(points: Arrangement, metric: str) -> Figure | None:
    """``metric`` against the swept key, if any estimator has it.

    Error rates have confidence intervals, and upper limits where no error fell.
    """
    if not (names := points.having(metric)):
        return None
    panels, is_rate = points.panels(), metric in ("fnr", "fpr")
    figure, grid = points.look.panels(len(panels), 1 if points.numeric else len(next(iter(panels.values()))))
    for axes, (title, records) in zip(grid, panels.items(), strict=True):
        for order, name in enumerate(names):
            # Named points have no order, so their markers stand side by side, with no line.
            shift = (order - (len(names) - 1) / 2) * 0.7 / len(names)
            xs = [points.x(record) if points.numeric else place + shift for place, record in enumerate(records)]
            look = style(name, points.estimators) | ({} if points.numeric else {"linestyle": "none", "markersize": 5})
            metrics = [record.outcomes.get(name, Outcome()).metrics for record in records]
            keys = metric, f"{metric}_low", f"{metric}_high"
            values, low, high = np.array([[each.get(key) for each in metrics] for key in keys], dtype=float)
            if is_rate:
                rates = np.where(values > 0, values, np.nan)
                axes.errorbar(xs, rates, (rates - low, high - rates), elinewidth=0.6, **look)
                values, look = np.where(values == 0, high, np.nan), look | _UPPER_LIMIT
            axes.plot(xs, values, **look)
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
        if (is_rate or metric == "mse") and axes.dataLim.y1 > 0:
            axes.set_yscale("log")
    limit = Line2D([], [], color="k", label="no errors: 95% limit", **_UPPER_LIMIT)
    return _finished(figure, points, METRIC_TITLES[metric], names, [limit] * is_rate)


def trace_figure(points: Arrangement) -> Figure:
    """NMSE after each layer or iteration. A direct method is a level line."""

    def draw(axes: Axes, record: PointRecord, name: str, look: dict[str, Any]) -> None:
        trace = record.outcomes[name].trace
        if len(trace) == 1:
            axes.axhline(trace[0], **look | {"marker": None})
        else:
            axes.plot(range(1, len(trace) + 1), np.minimum(trace, 3), **look, markevery=0.1)
        axes.set(xscale="log", xlabel="layer or iteration")

    return _per_point(points, points.records, points.estimators, draw, "NMSE (dB)")


def roc_figure(points: Arrangement) -> Figure:
    """Misses against false alarms as the threshold moves, with a marker at each detector's own threshold.

    A count of zero is drawn on the axis. Points at which no detector makes an error are listed, and not drawn.
    """
    names = points.having("fpr")

    def draw(axes: Axes, record: PointRecord, name: str, look: dict[str, Any]) -> None:
        score = record.outcomes[name].score
        least = 0.5 / max(score.silent, 2), 0.5 / max(score.active, 2)
        axes.set(xscale="log", yscale="log", xlim=(least[0], 1), ylim=(least[1], 1), xlabel="false-alarm rate")
        alarms, misses = record.outcomes[name].roc.curve()
        axes.plot(alarms.clip(least[0]), misses.clip(least[1]), **look | {"marker": None})
        own = max(score.fpr or 0, least[0]), max(score.fnr or 0, least[1])
        axes.plot(*own, **look | {"markersize": 5}, clip_on=False, zorder=3)

    drawn = [
        record
        for record in points.records
        if any(own.score.fnr or own.score.fpr for name, own in record.outcomes.items() if name in names)
    ]
    figure = _per_point(points, drawn or points.records, names, draw, "miss rate")
    if faultless := "; ".join(points.name(record) for record in points.records if record not in drawn):
        figure.suptitle(drawable(f"No errors at {faultless}"), fontsize=points.look.font_size, wrap=True)
    return figure


def channel_figure(points: Arrangement, names: Iterable[str]) -> Figure:
    """The angular channels in the first frame of the first point: the truth, then each of ``names``."""
    record, look = points.records[0], points.look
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
    figure.suptitle(in_lines(points.name(record), 50), fontsize=look.font_size)
    return figure


def _per_point(
    points: Arrangement,
    records: Sequence[PointRecord],
    names: Sequence[str],
    draw: Callable[[Axes, PointRecord, str, dict[str, Any]], None],
    ylabel: str,
) -> Figure:
    figure, grid = points.look.panels(len(records), share=False)
    for axes, record in zip(grid, records, strict=True):
        points.look.set_title(axes, points.name(record))
        for name in names:
            if name in record.outcomes:
                draw(axes, record, name, style(name, points.estimators))
    return _finished(figure, points, ylabel, names)


def _finished(
    figure: Figure, points: Arrangement, ylabel: str, names: Sequence[str], extra: Sequence[Line2D] = ()
) -> Figure:
    look = points.look
    handles = [*(Line2D([], [], label=look.title(name), **style(name, points.estimators)) for name in names), *extra]
    longest = max(len(str(handle.get_label())) for handle in handles)
    columns = max(1, int(figure.get_figwidth() / (look.font_size * (0.055 + 0.007 * longest))))
    figure.set_figheight(figure.get_figheight() + 0.02 * look.font_size * ((len(handles) - 1) // columns))
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        columnspacing=1,
        fontsize=look.font_size,
    )
    figure.supylabel(ylabel, fontsize=look.font_size)
    return figure
