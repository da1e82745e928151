import signal
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_mm as um
from tests.cli.commands import rows
from tests.helpers import ROOT, SMALL_OVERRIDES, run_sweep, small
from unfolded_mm.cli.config import CONFIG_MODULE, plain
from unfolded_mm.cli.main import main
from unfolded_mm.evaluation import sweep
from unfolded_mm.evaluation.report import write_report
from unfolded_mm.training.fit import Training

BASE = [*SMALL_OVERRIDES, "frames=4", "estimators=[mm,oracle]"]
SWEEP = [*BASE, "+sweep.snr_db=[-10,0,10]"]


def config(*overrides):
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        return plain(compose("evaluate", list(overrides)))


def test_the_report():
    write_report(run_sweep(config(*SWEEP), Path("out")), Path("out"))
    table = rows("out")
    assert [(row["snr_db"], row["estimator"]) for row in table] == [
        (x, e) for x in ("-10", "0", "10") for e in ("mm", "oracle")
    ]
    assert float(table[-1]["fnr"]) == 0 < float(table[-1]["fnr_high"])
    assert all(Path(f"out/{name}.{kind}").stat().st_size > 5000 for name in ("mse", "fnr") for kind in ("png", "pdf"))
    mm, oracle = (
        EventAccumulator(f"out/tensorboard/{name}").Reload() for name in ("2 classic/mm", "4 reference/oracle")
    )
    assert mm.Tags()["scalars"] == oracle.Tags()["scalars"]
    assert mm.Tags()["images"]
    curve = mm.Scalars("0 NMSE dB against snr_db/nmse_db")
    assert [event.step for event in curve] == [-10, 0, 10]
    assert [event.value for event in curve] == pytest.approx([float(row["nmse_db"]) for row in table[::2]])

    # A second report replaces the whole of the first. This one has no detector, and a label that is broken TeX.
    told = config(*BASE, "estimators=[oracle,genie]", "trace_frames=0") | {"points": {"$1_$": {}}}
    write_report(run_sweep(told, Path("out")), Path("out"))
    assert {path.stem for path in Path("out").glob("*.p??")} == {"nmse_db", "mse", "tpr"}
    assert sorted(path.parent.name for path in Path("out/tensorboard").glob("**/events*")) == [
        "genie",
        "oracle",
        "overview",
    ]
    assert not Path("out/tensorboard/2 classic").exists()


def test_estimators_see_identical_frames():
    (record,) = run_sweep(config(*BASE, "+settings.twin.estimator=mm", "frames_per_cell=3"), Path("out"))
    assert record.outcomes["twin"].score == record.outcomes["mm"].score
    assert record.outcomes["mm"].score.frames == 4


def test_a_point_runs_until_enough_errors():
    options = "+sweep.snr_db=[-18,10]", "min_errors=30", "max_frames=40", "frames_per_cell=4"
    hard, easy = (record.outcomes["mm"].score for record in run_sweep(config(*BASE, *options), Path("out")))
    assert hard.misses + hard.false_alarms >= 30 and 4 < hard.frames < 40
    assert easy.frames == 40


def test_a_killed_sweep_resumes_and_a_changed_one_does_not(monkeypatch):
    real, calls = sweep.run_point, []

    def interrupted(record, *rest):
        calls.append(record.scenario["snr_db"])
        if len(calls) == 2:
            raise KeyboardInterrupt
        real(record, *rest)

    monkeypatch.setattr(sweep, "run_point", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_sweep(config(*SWEEP), Path("out"))
    resumed = run_sweep(config(*SWEEP), Path("out"))
    assert calls == [-10, 0, 0, 10]
    unbroken = run_sweep(config(*SWEEP), Path("other"))
    assert [record.outcomes["mm"].score for record in resumed] == [record.outcomes["mm"].score for record in unbroken]
    run_sweep(config(*SWEEP, "+settings.mm.iterations=5"), Path("out"))
    assert len(calls) == 10


def test_channel_and_pilot_files():
    np.save("h.npy", small(20, activity=1.0, antennas=16, devices=5).H.mT.flatten(0, 1).numpy())
    np.savez("d.npz", D=small(devices=40).D.numpy())
    files = "channel_file.path=h.npy", "scenario.pilots=d.npz"
    (record,) = run_sweep(config("frames=4", "estimators=[mm]", *files), Path("out"))
    assert (record.scenario["antennas"], record.scenario["devices"], record.scenario["channel"]) == (16, 40, "file")
    assert record.outcomes["mm"].score.nmse_db < -10


@pytest.mark.parametrize("size", ["quick", "full"])
@pytest.mark.parametrize("preset", sorted(path.stem for path in (ROOT / "conf" / "experiment").iterdir()))
def test_every_preset_describes_valid_points(preset, size, monkeypatch):
    seen = []
    monkeypatch.setattr(sweep, "run_point", lambda record, scenario, *rest: seen.append(scenario))
    run_sweep(config(f"experiment={preset}", f"size={size}"), Path("out"))
    assert len(seen) >= (1 if preset == "rivals" else 3)


@pytest.mark.parametrize("preset", ["ablation", "scenarios"])
def test_every_preset_describes_valid_training(preset, monkeypatch):
    labels = config(f"experiment={preset}")["trained"]
    monkeypatch.setattr(Training, "run", lambda self: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):  # every model is checked before the first is trained
        main(["evaluate", f"experiment={preset}", "hydra.run.dir=out"])
    assert [path.name for path in Path("out/trained").iterdir()] == list(labels)[:1]


@pytest.mark.parametrize(
    "override, cause",
    [
        ("frames=0", "frames"),
        ("+sweep.colour=[1]", "colour"),
        ("estimators=[nobody]", "nobody"),
        ("+settings.amp.damping=0", "amp"),
    ],
)
def test_bad_settings(override, cause):
    with pytest.raises(um.InputError, match=cause):
        run_sweep(config(*BASE, override), Path("out"))
