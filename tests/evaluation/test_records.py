"""Points and their table: old ones beside new keys, and cells that a spreadsheet would run."""

import shutil
from dataclasses import dataclass, fields
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.commands import rows
from tests.evaluation.test_sweep import config
from tests.helpers import ROOT, run_sweep
from unfolded_mm.evaluation import arrangement, identity, plan, records, sweep
from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.board import write_board
from unfolded_mm.evaluation.figures import metric_figure
from unfolded_mm.evaluation.point import Budget
from unfolded_mm.evaluation.table import result_rows, write_csv
from unfolded_mm.io import scenarios
from unfolded_mm.simulation.scenario import Scenario

RELEASED = "scenario.antennas=8", "scenario.devices=10", "frames=2", "estimators=[mm]"


@dataclass(frozen=True, kw_only=True, eq=False)
class LaterScenario(Scenario):
    jitter_s: float = 0.0
    taps: tuple[int, ...] = (1, 2)


@dataclass(frozen=True, kw_only=True)
class LaterBudget(Budget):
    effort: str = "usual"


@pytest.fixture
def later_release(monkeypatch):
    for module in (arrangement, identity, plan, records, scenarios):
        monkeypatch.setattr(module, "Scenario", LaterScenario)
    for module in (identity, sweep):
        monkeypatch.setattr(module, "Budget", LaterBudget)
    shutil.copytree(ROOT / "tests/released/points", "out/points")


def test_a_released_point_is_reused_and_merged_beside_new_keys(later_release):
    (old,) = records.load_points(Path("out"))
    (again,) = run_sweep(config(*RELEASED, "+scenario.taps=[1,2]", "+effort=usual"), Path("out"))
    assert again.outcomes == old.outcomes and len(list(Path("out/points").iterdir())) == 1
    run_sweep(config(*RELEASED, "+effort=more"), Path("out"))
    table = result_rows(Arrangement.of(records.load_points(Path("out"))))
    assert sorted((row["point"], row["effort"], row["jitter_s"]) for row in table) == [
        ("effort=more", "more", 0),
        ("effort=usual", "usual", 0),
    ]


def test_a_new_key_gets_labels_an_axis_and_a_column(later_release):
    run_sweep(config(*RELEASED, "+sweep.jitter_s=[2e-6,5e-7]"), Path("out"))
    points = Arrangement.of(records.load_points(Path("out")))
    write_csv(Path("out/results.csv"), result_rows(points))
    assert {row["point"] for row in rows("out")} == {"jitter_s=0.0", "jitter_s=2e-06", "jitter_s=5e-07"}
    assert {field.name for field in fields(LaterScenario)} < rows("out")[0].keys()
    (axes,) = metric_figure(points, "nmse_db").axes
    assert (axes.get_xlabel(), list(axes.lines[0].get_xdata())) == ("jitter (s)", [0, 5e-7, 2e-6])
    for record in points.records:
        record.outcomes["mm"].picture = []
    write_board(Path("board"), points, {})
    curve = (
        EventAccumulator(str(next(Path("board").glob("*/mm"))))
        .Reload()
        .Scalars("0 NMSE dB against jitter_s x 1000000000/nmse_db")
    )
    assert [event.step for event in curve] == [0, 500, 2000]


def test_formulas_are_disarmed_and_quantities_read_back():
    formulas = ["=1+1", "@SUM(A1)", "+A1", "-1+1", "\t=1", "-2+3+cmd|' /C calc'!A0", "-1 dB+SUM(A1)", "=d.npz"]
    quantities = ["-10 dB", "+3dB", "-10 dB, 2 bits, clip=-1", "-7.5 dB (low)", "-3", "T=100", -10.5, -1e-7]
    write_csv(Path("results.csv"), [{"=name": cell} for cell in formulas + quantities])
    assert [row["'=name"] for row in rows(".")] == [f"'{cell}" for cell in formulas] + list(map(str, quantities))
