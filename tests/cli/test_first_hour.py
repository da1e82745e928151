"""What a new user is shown: their models beside the shipped ones, times, and errors that name their cause."""

import csv
import shutil
from pathlib import Path

import pytest
import torch

import unfolded_mm as um
from tests.cli.commands import evaluate, failure, own_preset, rows
from tests.helpers import ROOT, SMALL_OVERRIDES, small
from unfolded_mm.cli.main import main
from unfolded_mm.estimators.baselines.oracle import Oracle
from unfolded_mm.estimators.unfolded import guarded
from unfolded_mm.evaluation import point


def test_own_models_stand_beside_the_shipped_one():
    for folder in ("a/run", "b/run"):
        Path(folder).mkdir(parents=True)
        shutil.copy(ROOT / "tests/released/shipped_1/unfolded.safetensors", f"{folder}/model.safetensors")
    found = evaluate(*SMALL_OVERRIDES, "weights=[a/run/model.safetensors,b/run/model.safetensors]")
    assert [row["estimator"] for row in found] == ["oracle", "unfolded", "unfolded-run", "unfolded-run-2"]
    assert found[1]["nmse_db"] != found[2]["nmse_db"] == found[3]["nmse_db"]
    assert evaluate(*SMALL_OVERRIDES, "weights={mine:a/run/model.safetensors}")[2] == found[2] | {"estimator": "mine"}


def test_a_cost_that_is_paid_once_is_not_timed(monkeypatch):
    clock, costs, solve = [0.0], iter([100.0]), Oracle.solve

    def slow_at_first(self, capture, pilots):
        clock[0] += next(costs, 0.25)
        return solve(self, capture, pilots)

    monkeypatch.setattr(Oracle, "solve", slow_at_first)
    monkeypatch.setattr(point, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))
    evaluate(*SMALL_OVERRIDES)
    with Path("out/times.csv").open(newline="") as file:
        assert [(row["estimator"], row["ms_per_frame"]) for row in csv.DictReader(file)] == [("oracle", "250.0")]


@pytest.mark.parametrize("more", [[], ["scenario.phase_error_deg=20"]])
def test_redone_frames_are_counted_in_the_table_alone(monkeypatch, recwarn, more):
    monkeypatch.setattr(guarded, "residual", lambda problem, *_: 2 * problem.observation)
    main(["evaluate", *SMALL_OVERRIDES, *more, "estimators=[unfolded]", "frames=3", "hydra.run.dir=out"])
    assert rows("out")[0]["redone"] == "3" and not any("redone" in str(each.message) for each in recwarn)


def test_a_syntax_error_names_its_file(capsys):
    line = failure(capsys, "evaluate", *own_preset("frames: [1, 2\nseed: 3\n"))
    assert "own.yaml" in line and "<file>" not in line


def test_running_out_of_memory_gets_one_line(monkeypatch, capsys):
    um.save_capture("c.npz", capture := small())
    monkeypatch.setattr(Oracle, "solve", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(um.InputError, match=r"out of memory for Capture\(F=3, M=24"):
        um.estimate(capture, "oracle")
    assert "reduce the frames" in failure(capsys, "estimate", "c.npz", "-o", "out.npz", "--estimator", "oracle")
