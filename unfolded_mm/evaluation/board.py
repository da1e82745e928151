"""TensorBoard output of an evaluation: a run per estimator, with shared tags so that their curves overlay."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard.summary import scalar

from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.figures import METRIC_TITLES, channel_figure
from unfolded_mm.evaluation.labels import safe_name
from unfolded_mm.evaluation.table import summary
from unfolded_mm.io.atomic import writing
from unfolded_mm.training.events import Events

Curve = list[tuple[int, float]]

OVERVIEW = "overview"
_MOST_STEPS = 80
_ALARMS_PER_THOUSAND = (0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)
_GUIDE = """Each run is an estimator, and all saw the same frames. Lower is better, except for TPR and log-likelihood.
A chart's name says what its "step" axis stands for. Set smoothing to 0 to see the values as measured.
"Relative", at the end of a curve, is the estimator's time per frame.
Curves by layer or iteration hold their last value, and end at 80. Click an image to enlarge it.
`oracle` is told which devices are active but ignores the angles: it is a reference, not a bound.
The runs under "chart limits" only keep the best and the worst NMSE in view.
A rate such as <1e-03 (0) means no errors, and gives the 95% upper limit.

"""
# TensorBoard sorts runs by name, and shows the first few under each chart.
_KINDS = {
    "1 learned": ("unfolded", "unfolded_plus", "lista", "lamp"),
    "2 classic": ("mm", "mm_paper"),
    "3 baseline": ("angular_gamp", "amp", "hygamp", "gturbo", "covariance"),
    "4 reference": ("oracle", "genie"),
}


def write_board(folder: Path, points: Arrangement, figures: Mapping[str, Figure]) -> None:
    """Write the runs under ``folder``. Events of an earlier report are removed once the new ones are whole."""
    earlier = list(folder.glob("**/events.out.tfevents.*.report"))
    with Events(folder / OVERVIEW, ".report") as writer:
        header, *rows = summary(points)
        first_panel = enumerate(next(iter(points.panels().values())), start=1)
        numbers = "; ".join(f"{place}: {points.x(record)}" for place, record in first_panel)
        guide = _GUIDE + ("" if points.numeric else f"Points by number. {numbers}.\n\n")
        lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
        writer.add_text("results", guide + "\n".join(lines), 0)
        for name, figure in figures.items():
            writer.add_figure(f"4 figures/{name}", figure, 0)
    kinds = {name: recipe["estimator"] for record in points.records for name, recipe in record.recipes.items()}
    nmse: dict[str, Curve] = {}
    for name, kind in kinds.items():
        group = next((group for group, members in _KINDS.items() if kind in members), "3 other")
        with Events(folder / group / safe_name(name), ".report") as writer:
            for tag, curve in _write_metrics(writer, points, name).items():
                nmse.setdefault(tag, []).extend(curve)
            _write_points(writer, points, name)
    # Level lines at the best and the worst NMSE. TensorBoard would crop the curves there, as outliers.
    for side, pick in (("best", min), ("worst", max)) if points.numeric and nmse else ():
        with Events(folder / "5 chart limits" / side, ".report") as writer:
            for tag, curve in nmse.items():
                limit = pick(value for _, value in curve)
                _write_curve(writer, tag, [(step, limit) for step in sorted(dict(curve))], 0)
    with writing(folder):
        for path in earlier:
            path.unlink(missing_ok=True)
            for parent in path.relative_to(folder).parents[:-1]:
                if not any((folder / parent).iterdir()):
                    (folder / parent).rmdir()


def _write_curve(writer: Events, tag: str, curve: Curve, milliseconds: float) -> None:
    """Wall times span ``milliseconds``, which TensorBoard shows as "Relative"."""
    for (step, value), moment in zip(curve, time.time() + np.linspace(0, milliseconds / 1000, len(curve)), strict=True):
        writer.add(scalar(tag, value), step, moment)


def _write_metrics(writer: Events, points: Arrangement, name: str) -> dict[str, Curve]:
    """Each metric against the swept key. Returns the curves of the NMSE, by their tags."""
    scale = _scale({points.x(record) for record in points.records}) if points.numeric else 1
    axis = points.keys[0] + f" x {scale}" * (scale > 1) if points.numeric else "point, numbered under TEXT"
    nmse = {}
    for panel, records in points.panels().items():
        outcomes = [
            (round(points.x(record) * scale) if points.numeric else place, record.outcomes[name])
            for place, record in enumerate(records, 1)
            if name in record.outcomes
        ]
        for metric in METRIC_TITLES:
            if curve := [(step, value) for step, each in outcomes if (value := each.metrics.get(metric)) is not None]:
                # TensorBoard orders its cards by name. A sweep opens on NMSE, and named points on NMSE by layer.
                group = f"{0 if points.numeric else 3} NMSE dB" if metric == "nmse_db" else "3 other metrics"
                tag = f"{group} against {axis}/{metric} {panel}".strip()
                _write_curve(writer, tag, curve, fmean(each.ms_per_frame for _, each in outcomes))
                if metric == "nmse_db":
                    nmse[tag] = curve
    return nmse


def _scale(values: set[float]) -> int:
    """Steps are whole numbers, so a fractional axis is shown in thousandths, or in millionths if it needs them."""
    exact = (1000**n for n in range(4) if all(math.isclose(x * 1000**n, round(x * 1000**n)) for x in values))
    return next(exact, 1000**4 if max(map(abs, values)) < 1e-3 else 1000**2)


def _write_points(writer: Events, points: Arrangement, name: str) -> None:
    for record in points.records:
        if name not in record.outcomes:
            continue
        outcome, title = record.outcomes[name], points.name(record)
        # Every curve holds its last value to the same end. TensorBoard would crop a short one as an outlier.
        length = min(max(len(other.trace) for other in record.outcomes.values()), _MOST_STEPS)
        trace = list(enumerate((outcome.trace + outcome.trace[-1:] * length)[:length], start=1))
        _write_curve(writer, f"1 NMSE dB by layer/{title}", trace, outcome.ms_per_frame)
        misses = [
            (each, rate) for each in _ALARMS_PER_THOUSAND if (rate := outcome.roc.fnr_at(each / 1000)) is not None
        ]
        _write_curve(writer, f"2 FNR by false alarms per 1000/{title}", misses, outcome.ms_per_frame)
        if outcome.picture and record is points.records[0]:
            writer.add_figure("5 angular channels/true and estimated", channel_figure(points, [name]), 0)
