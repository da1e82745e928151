"""TensorBoard output of an evaluation: a run per estimator, with shared tags so that their curves overlay."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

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
Curves by layer or iteration hold their last value, and end at 80. Click an image to enlarge it.
`oracle` is told which devices are active but ignores the angles: it is a reference, not a bound.
A rate such as <1e-03 (0) means no errors, and gives the 95% upper limit.

"""


def write_board(folder: Path, points: Arrangement, figures: Mapping[str, Figure]) -> None:
    """Write the runs under ``folder``. Events of an earlier report are removed once the new ones are whole."""
    earlier = list(folder.glob("*/events.out.tfevents.*.report"))
    with Events(folder / OVERVIEW, ".report") as writer:
        rows = [SUMMARY_HEADER, ["---"] * len(SUMMARY_HEADER), *summary_rows(points)]
        first_panel = enumerate(next(iter(points.panels().values())), start=1)
        numbers = "; ".join(f"{place}: {points.x(record)}" for place, record in first_panel)
        guide = _GUIDE + ("" if points.numeric else f"Points by number. {numbers}.\n\n")
        writer.add_text("results", guide + "\n".join(f"| {' | '.join(row)} |" for row in rows), 0)
        for name, figure in figures.items():
            writer.add_figure(f"4 figures/{name}", figure, 0)
    for name in points.estimators:
        with Events(folder / safe_name(name), ".report") as writer:
            _write_sweep(writer, points, name)
            _write_points(writer, points, name)
    with writing(folder):
        for path in earlier:
            path.unlink(missing_ok=True)
            if not any(path.parent.iterdir()):
                path.parent.rmdir()


def _write_sweep(writer: Events, points: Arrangement, name: str) -> None:
    scale = _scale({points.x(record) for record in points.records}) if points.numeric else 1
    axis = points.keys[0] + f" x {scale}" * (scale > 1) if points.numeric else "point, numbered under TEXT"
    for panel, records in points.panels().items():
        for place, record in enumerate(records, start=1):
            step = round(points.x(record) * scale) if points.numeric else place
            for metric in METRIC_TITLES:
                if name in record.outcomes and (value := getattr(record.outcomes[name].score, metric)) is not None:
                    writer.add_scalar(
                        f"{1 if points.numeric else 3} against {axis}/{metric} {panel}".strip(), value, step
                    )


def _scale(values: set[float]) -> int:
    """Steps are whole numbers, so a fractional axis is shown in thousandths, or in millionths if it needs them."""
    exact = (1000**n for n in range(4) if all(math.isclose(x * 1000**n, round(x * 1000**n)) for x in values))
    return next(exact, 1000**4 if max(map(abs, values)) < 1e-3 else 1000**2)


def _write_points(writer: Events, points: Arrangement, name: str) -> None:
    first = 2 if points.numeric else 1
    for record in points.records:
        if name not in record.outcomes:
            continue
        outcome, title = record.outcomes[name], points.name(record)
        # Every curve holds its last value to the same end. TensorBoard would crop a short one as an outlier.
        length = min(max(len(other.trace) for other in record.outcomes.values()), _MOST_STEPS)
        for step, value in enumerate((outcome.trace + outcome.trace[-1:] * length)[:length], start=1):
            writer.add_scalar(f"{first} NMSE dB by layer/{title}", value, step)
        for alarms in _ALARMS_PER_THOUSAND:
            if (misses := outcome.roc.fnr_at(alarms / 1000)) is not None:
                writer.add_scalar(f"{first + 1} FNR by false alarms per 1000/{title}", misses, alarms)
        if outcome.picture and record is points.records[0]:
            writer.add_figure("5 angular channels/true and estimated", channel_figure(record, title, [name]), 0)
