"""The report on finished points: results.csv, times.csv, results.tex, figures and TensorBoard events."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

from matplotlib.figure import Figure

from unfolded_mm.evaluation import figures
from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.board import write_board
from unfolded_mm.evaluation.records import PointRecord
from unfolded_mm.evaluation.style import Look
from unfolded_mm.evaluation.table import latex, result_rows, summary, time_rows, write_csv
from unfolded_mm.io.atomic import write_whole, writing
from unfolded_mm.plot import save_picture

# With more points than this, a panel for each would be unreadable.
_MOST_PANELS = 12
_KINDS = ("png", "pdf")


def write_report(records: Sequence[PointRecord], folder: Path, look: Look | None = None) -> Arrangement:
    """Replace the whole of an earlier report, so that none of its figures stays beside the new ones."""
    points, first = replace(Arrangement.of(records), look=look or Look()), records[0]
    write_csv(folder / "results.csv", result_rows(points))
    write_csv(folder / "times.csv", time_rows(points))
    write_whole(folder / "results.tex", latex(summary(points)).encode())
    few = len(records) <= _MOST_PANELS
    pictured = few and first.picture
    drawings = {metric: figures.metric_figure(points, metric) for metric in figures.METRIC_TITLES} | {
        "miss_against_false_alarm": figures.roc_figure(points) if few and points.having("fpr") else None,
        "nmse_against_layer": figures.trace_figure(points) if pictured else None,
        "angular_channels": figures.channel_figure(points, first.outcomes) if pictured else None,
    }
    with writing(folder):
        for name, kind in product(drawings, _KINDS):
            (folder / f"{name}.{kind}").unlink(missing_ok=True)
    drawn = {name: figure for name, figure in drawings.items() if figure}
    for name, figure in drawn.items():
        save_figure(figure, folder / name)
    write_board(folder / "tensorboard", points, drawn)
    return points


def save_figure(figure: Figure, stem: Path) -> None:
    """Write a PNG and a PDF."""
    for kind in _KINDS:
        save_picture(figure, stem.with_suffix(f".{kind}"), dpi=300)
        figure.set_layout_engine("none")  # keep the layout that the first drawing found
