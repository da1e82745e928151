"""Run folders: who may work in one, shards and their merge, and disks that fail."""

import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import Mock

import pytest
from hydra.core import utils

from tests.cli.commands import contents, evaluate, failure, own_preset, rows
from unfolded_mm.cli.main import main
from unfolded_mm.evaluation import report, sweep
from unfolded_mm.io.lock import locked, sharing

FEW = "scenario.antennas=8", "scenario.devices=20"
SWEEP = *FEW, "+sweep.snr_db=[-10,0,10]"
SHORT = "evaluate", *SWEEP, "frames=1", "trace_frames=0", "estimators=[oracle]"
MODEL = ["model=unfolded", "model.layers=2", "trainer.max_steps=1", "data.validation_points=1", "data.entries=1"]


def test_a_folder_in_use_is_refused_until_its_process_is_killed(capsys):
    evaluate(*SWEEP)
    before = contents("out")
    hold = (
        "import fcntl; file = open('out/.claims/folder'); fcntl.flock(file, fcntl.LOCK_EX); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        for arguments in (["hydra.run.dir=out"], ["shards=2", "hydra.run.dir=out"], ["-m", "hydra.sweep.dir=out"]):
            assert "in use" in failure(capsys, *SHORT, "seed=1", *arguments[::-1])
        assert "in use" in failure(capsys, "train", "hydra.run.dir=out")
        assert "in use" in failure(capsys, "evaluate", "merge=out")
        other.kill()
    assert {path: data for path, data in contents("out").items() if data} == {p: d for p, d in before.items() if d}
    assert evaluate(*SWEEP, "seed=1")[0]["seed"] == "1"
    assert "seed: 1" in Path("out/.hydra/config.yaml").read_text()


def test_a_run_holds_its_folder_while_it_works(monkeypatch):
    def intrude(*arguments):
        with locked(Path("out"), shared=True):
            pass

    monkeypatch.setattr(sweep, "run_point", intrude)
    with pytest.raises(SystemExit, match="2"):
        evaluate(*SWEEP)


def test_shards_share_a_folder_and_a_merge_says_what_is_missing(capsys):
    shard = *SHORT, "shards=2", "hydra.run.dir=out"
    with sharing(Path("out"), "shard-0"):
        assert "in use" in failure(capsys, *shard, "shard=0")
        assert "in use" in failure(capsys, *SHORT, "hydra.run.dir=out")
        main([*shard, "shard=1"])
    main([*shard, "merge=out"])
    assert "lacks 2 of 3 points" in capsys.readouterr().err


def test_runs_that_start_in_one_second_get_a_folder_each(monkeypatch):
    moment = utils.datetime.now()
    monkeypatch.setattr(utils, "datetime", type("Frozen", (), {"now": lambda: moment}))
    main([*SHORT])
    main([*SHORT, "seed=1", "-m"])
    assert [rows(folder)[0]["seed"] for folder in sorted(Path("outputs/evaluate").iterdir())] == ["0", "1"]


def test_a_multirun_reports_its_own_points_and_tells_them_apart():
    evaluate(*FEW, "seed=7")
    assert [row["point"] for row in evaluate("-m", *FEW, "seed=0,1")] == ["seed=0", "seed=1"]
    before = contents("out").items()
    with pytest.raises(SystemExit, match="2"):
        evaluate("-m", *FEW, "scenario.bits=12")
    assert all(path.read_bytes() == data for path, data in before if path.suffix in (".yaml", ".csv"))


@pytest.mark.parametrize("error, code", [(OSError(28, "No space left on device"), "2"), (ZeroDivisionError(), "1")])
def test_a_failed_merge_fails_the_multirun(error, code, monkeypatch):
    monkeypatch.setattr(report, "write_report", Mock(side_effect=error))
    with pytest.raises(SystemExit, match=code):
        evaluate("-m", *FEW)


def test_shards_train_each_model_once(capsys):
    table = evaluate("-m", *SWEEP, f"+trained.own={MODEL}", "shards=3", "shard=range(3)")
    assert capsys.readouterr().err.count("Training own") == len(list(Path("out").rglob("*.safetensors"))) == 1
    assert [(row["estimator"], row["weights"]) for row in table] == [("oracle", ""), ("own", "trained")] * 3


def test_submitit_shards_of_a_preset_with_no_header_merge_to_the_serial_numbers():
    preset = own_preset("sweep: {snr_db: [-10, 0, 10]}".encode("utf-16"))
    launcher = "hydra/launcher=submitit_local", "shards=2", "shard=0,1"
    assert evaluate("-m", *preset, *FEW, *launcher, folder="spread") == evaluate(*preset, *FEW)
    # A job that starts after the launcher has gone needs the preset where its user keeps it.
    assert f"path: {Path('mine').absolute()}\n" in Path("spread/jobs/1/.hydra/hydra.yaml").read_text()


@pytest.mark.skipif(shutil.which("srun") is not None, reason="Slurm is installed")
def test_a_missing_slurm_gets_one_line(capsys):
    assert "srun" in failure(capsys, *SHORT, "hydra/launcher=submitit_slurm", "-m")


def test_sigterm_ends_an_evaluation(monkeypatch, capsys):
    monkeypatch.setattr(sweep, "run_point", lambda *arguments: signal.raise_signal(signal.SIGTERM))
    assert failure(capsys, *SHORT, code=143) == "interrupted"


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    "arguments", [SHORT, (*SHORT, "-m"), ("train",), ("simulate", "-o", "c.npz"), ("simulate", "-o", "c.mat")]
)
def test_a_full_disk_gets_one_line(arguments, capsys):
    with room_for(100):
        line = failure(capsys, *arguments)
    assert line.startswith("error: cannot") and "File too large" in line
    assert not list(Path().rglob("*.partial"))
