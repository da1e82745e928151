"""TensorBoard output of an evaluation: a run per estimator, with shared tags so that their curves overlay."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import summary

from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.figures import METRIC_TITLES, channel_figure
from unfolded_mm.evaluation.labels import safe_name
from unfolded_mm.evaluation.table import SUMMARY_HEADER, summary_rows
from unfolded_mm.io.atomic import writing
from unfolded_mm.training.events import Events

OVERVIEW = "overview"
_MOST_STEPS = 80
_ALARMS_PER_THOUSAND = (0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)
_GUIDE = """Each run is an estimator, and all saw the same frames. Lower is better, except for TPR.
A chart's name says what its "step" axis stands for. Set smoothing to 0 to see the values as measured.
"Relative", at the end of a curve, is the estimator's time per frame.
Curves by layer or iteration hold their last value, and end at 80. Click an image to enlarge it.
`oracle` is told which devices are active but ignores the angles: it is a reference, not a bound.
The runs under "chart limits" only keep the best and the worst NMSE in view.
A rate such as <1e-03 (0) means no errors, and gives the 95% upper limit.

"""
# TensorBoard sorts runs by name, and shows the first few under each chart.
_KINDS = {
    "1 learned": ("unfolded", "unfolded_plus"),
    "2 classic": ("mm", "mm_paper"),
    "3 baseline": ("angular_gamp", "amp", "hygamp", "gturbo", "covariance"),
    "4 reference": ("oracle", "genie"),
}


def write_board(folder: Path, points: Arrangement, figures: Mapping[str, Figure]) -> None:
    """Write the runs under ``folder``. Events of an earlier report are removed once the new ones are whole."""
    earlier = list(folder.glob("**/events.out.tfevents.*.report"))
    with Events(folder / OVERVIEW, ".report") as writer:
        rows = [SUMMARY_HEADER, ["---"] * len(SUMMARY_HEADER), *summary_rows(points)]
        first_panel = enumerate(next(iter(points.panels().values())), start=1)
        numbers = "; ".join(f"{place}: {points.x(record)}" for place, record in first_panel)
        guide = _GUIDE + ("" if points.numeric else f"Points by number. {numbers}.\n\n")
        writer.add_text("results", guide + "\n".join(f"| {' | '.join(row)} |" for row in rows), 0)
        for name, figure in figures.items():
            writer.add_figure(f"4 figures/{name}", figure, 0)
    for name in points.estimators:
        with Events(folder / _kind(points, name) / safe_name(name), ".report") as writer:
            for _, tag, curve, seconds in _curves(points, name):
                _write_curve(writer, tag, curve, seconds)
            _write_points(writer, points, name)
    if points.numeric:
        _write_limits(folder, points)
    with writing(folder):
        for path in earlier:
            path.unlink(missing_ok=True)
            for parent in path.relative_to(folder).parents[:-1]:
                if not any((folder / parent).iterdir()):
                    (folder / parent).rmdir()


def _kind(points: Arrangement, name: str) -> str:
    recipes = (
        recipe for record in points.records for label, recipe in record.definition["estimators"] if label == name
    )
    estimator = next((recipe["estimator"] for recipe in recipes), name)
    return next((kind for kind, members in _KINDS.items() if estimator in members), "3 other")


def _write_curve(writer: Events, tag: str, curve: Sequence[tuple[int, float]], seconds: float) -> None:
    """Wall times span ``seconds``, which TensorBoard shows as "Relative"."""
    start = time.time()
    for place, (step, value) in enumerate(curve):
        writer.add(summary.scalar(tag, value), step, start + seconds * place / max(len(curve) - 1, 1))


def _curves(points: Arrangement, name: str) -> Iterator[tuple[str, str, list[tuple[int, float]], float]]:
    """Each metric against the swept key: the metric, its tag, the curve, and the estimator's seconds per frame."""
    scale = _scale({points.x(record) for record in points.records}) if points.numeric else 1
    axis = points.keys[0] + f" x {scale}" * (scale > 1) if points.numeric else "point, numbered under TEXT"
    for panel, records in points.panels().items():
        steps = (
            round(points.x(record) * scale) if points.numeric else place for place, record in enumerate(records, 1)
        )
        outcomes = [(step, r.outcomes[name]) for step, r in zip(steps, records, strict=True) if name in r.outcomes]
        seconds = sum(each.seconds / each.score.frames for _, each in outcomes) / max(len(outcomes), 1)
        for metric in METRIC_TITLES:
            curve = [(step, value) for step, each in outcomes if (value := getattr(each.score, metric)) is not None]
            # TensorBoard orders its cards by name. A sweep opens on NMSE, and named points on NMSE by layer.
            group = f"{0 if points.numeric else 3} NMSE dB" if metric == "nmse_db" else "3 other metrics"
            yield metric, f"{group} against {axis}/{metric} {panel}".strip(), curve, seconds


def _write_limits(folder: Path, points: Arrangement) -> None:
    """Level lines at the best and the worst NMSE. TensorBoard would crop the curves there, as outliers."""
    charts: dict[str, list[tuple[int, float]]] = {}
    for name in points.estimators:
        for metric, tag, curve, _ in _curves(points, name):
            charts.setdefault(tag, []).extend(curve if metric == "nmse_db" else ())
    for side, pick in (("best", min), ("worst", max)):
        with Events(folder / "5 chart limits" / side, ".report") as writer:
            for tag, values in charts.items():
                limit = pick((value for _, value in values), default=0.0)
                _write_curve(writer, tag, [(step, limit) for step in sorted(dict(values))], 0)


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
        seconds = outcome.seconds / outcome.score.frames
        trace = list(enumerate((outcome.trace + outcome.trace[-1:] * length)[:length], start=1))
        _write_curve(writer, f"1 NMSE dB by layer/{title}", trace, seconds)
        misses = [
            (each, rate) for each in _ALARMS_PER_THOUSAND if (rate := outcome.roc.fnr_at(each / 1000)) is not None
        ]
        _write_curve(writer, f"2 FNR by false alarms per 1000/{title}", misses, seconds)
        if outcome.picture and record is points.records[0]:
            writer.add_figure(
                "5 angular channels/true and estimated", channel_figure(record, title, [name], points.look), 0
            )
