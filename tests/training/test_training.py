import shutil
import signal
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from lightning.pytorch.trainer.connectors import signal_connector
from matplotlib.figure import Figure
from scipy.stats import ttest_rel
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import unfolded_mm as um
from tests.cli.commands import contents, failure
from tests.helpers import ROOT, run, small
from tests.training import own
from unfolded_mm.cli.config import CONFIG_MODULE, given_settings, plain
from unfolded_mm.cli.main import main
from unfolded_mm.cli.train import replacing
from unfolded_mm.estimators.unfolded.architecture import ADDED
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.weights import WeightFile, shipped_weights, training_record
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.training import board
from unfolded_mm.training.comparison import Comparison
from unfolded_mm.training.configured import configured
from unfolded_mm.training.data import Frames, Sampling
from unfolded_mm.training.module import TrainingModule

TINY = [
    "ranges.antennas=[16,24]",
    "ranges.devices=[50,60]",
    "ranges.pilot_length=[20,30]",
    "data.entries=3000",
    "data.validation_points=6",
    "trainer.enable_progress_bar=false",
]
SHORT = [*TINY, "model.layers=4"]
BRIEF = [*TINY, "model.layers=2", "data.validation_points=1"]


def config(*overrides):
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        overrides = replacing(list(overrides))
        return plain(compose("train", overrides)), given_settings("train", overrides)


def train(settings, folder):
    return configured(*settings, folder).run()


def weights(folder):
    return WeightFile(Path(folder, "model.safetensors")).stack().state_dict()


def same(first, second):
    return all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("model", ["unfolded", "unfolded_plus"])
def test_training_beats_the_initial_values_and_charts_it_beside_mm(model):
    report = train(
        config(*SHORT, f"model={model}", "trainer.max_steps=120", "trainer.val_check_interval=60"), Path("run")
    )
    assert report["trained"]["nmse_db"] < report["initial"]["nmse_db"] - 0.1
    assert {path.name for path in Path("run/checkpoints").iterdir()} == {"best.ckpt", "last.ckpt"}
    assert {path.name for path in Path("run/tensorboard").iterdir()} == {model, "mm", "mm_same_grid", "mm_same_depth"}
    learned, classic = (EventAccumulator(f"run/tensorboard/{name}").Reload() for name in (model, "mm"))
    for metric in ("loss", "nmse_db", "fnr", "fpr"):
        assert [[e.step for e in events.Scalars(f"1_validation/{metric}")] for events in (learned, classic)] == [
            [0, 60, 120]
        ] * 2
    assert learned.PluginTagToContent("hparams") and learned.Tags()["images"]
    assert [tag for tag in learned.Tags()["scalars"] if "epsilon" in tag] == [f"4_epsilon/layer_0{n}" for n in "1234"]
    checkpoint, final = (WeightFile(Path("run", name)) for name in ("checkpoints/last.ckpt", "model.safetensors"))
    assert same(checkpoint.stack().state_dict(), final.stack().state_dict()) and checkpoint.ranges == final.ranges
    assert um.build_estimator(model, weights="run/checkpoints/best.ckpt").network.architecture.name == model


def test_the_seed_decides_the_weights(blank_figures):
    for folder, seed in (("a", 0), ("b", 0), ("c", 2**32)):
        train(config(*SHORT, "trainer.max_steps=4", f"seed={seed}"), Path(folder))
    assert Path("a/model.safetensors").read_bytes() == Path("b/model.safetensors").read_bytes()
    assert not same(weights("a"), weights("c"))


def steps(folder, tag):
    """Read from the files themselves, because TensorBoard's own reader hides some repeats."""
    files = sorted(Path(folder, "tensorboard/unfolded_plus").iterdir())
    events = (event for file in files for event in LegacyEventFileLoader(str(file)).Load())
    return [event.step for event in events if event.summary.value and event.summary.value[0].tag == tag]


@pytest.fixture
def blank_figures(monkeypatch):
    monkeypatch.setattr(board, "_by_layer", lambda *shown: Figure(figsize=(1, 1)))


def test_a_stopped_run_resumes_to_the_weights_and_charts_of_an_unbroken_one(monkeypatch, capsys, blank_figures):
    def kill():
        raise SystemExit(137)  # like SIGKILL, it leaves no chance to save

    options = ["train", *BRIEF, "trainer.max_steps=22", "checkpoint_every=7", "trainer.val_check_interval=5"]
    main([*options, "hydra.run.dir=unbroken"])
    events = {
        12: kill,
        13: partial(signal.raise_signal, signal.SIGTERM),
        16: partial(signal.raise_signal, signal.SIGINT),
    }
    real = TrainingModule.training_step

    def step(self, batch):
        events.pop(self.global_step, lambda: None)()
        return real(self, batch)

    monkeypatch.setattr(TrainingModule, "training_step", step)
    options.append("hydra.run.dir=run")
    with pytest.raises(SystemExit, match="137"):
        main(options)
    assert not Path("run/model.safetensors").exists()
    before = contents("run")
    assert "model.width was 48 and is now 8" in failure(capsys, *options, "model.width=8")
    assert contents("run") == before
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    for code, reached in ((143, 14), (130, 17)):
        assert f"holds step {reached} of 22" in failure(capsys, *options, code=code)
        assert training_record(Path("run/model.safetensors"))["steps"] == reached
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler
    main(options)
    assert "its starting point" in capsys.readouterr().out
    assert same(weights("run"), weights("unbroken"))
    main(options)
    for folder in ("run", "unbroken"):
        assert steps(folder, "1_validation/loss") == [0, 5, 10, 15, 20, 22]
        assert steps(folder, "2_training/loss") == [10, 20]
    assert "is at step 22" in failure(capsys, *options, "trainer.max_steps=9")
    assert "learning_rate has no effect" in failure(capsys, *options, "optimiser.learning_rate=0.1")


@pytest.mark.filterwarnings("ignore:.*srun")
def test_a_requeued_job_writes_the_weights_that_its_record_names(monkeypatch, capsys, blank_figures):
    train(config(*BRIEF, "trainer.max_steps=1"), Path("start"))
    options = ["train", *BRIEF, "trainer.max_steps=5", "trainer.val_check_interval=2", "optimiser.keep=0.5"]
    options.append("init_from=start/model.safetensors")
    main([*options, "hydra.run.dir=unbroken"])
    for name, value in {"NTASKS": "1", "JOB_NAME": "job", "JOB_ID": "7", "PROCID": "0", "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    requeued, real = [], TrainingModule.training_step
    monkeypatch.setattr(signal_connector, "call", lambda command: requeued.append(command) or 0)
    signals = {1: signal.SIGUSR1, 4: signal.SIGTERM}

    def step(self, batch):
        if number := signals.pop(self.global_step, None):
            signal.raise_signal(number)
        return real(self, batch)

    monkeypatch.setattr(TrainingModule, "training_step", step)
    earlier = signal.getsignal(signal.SIGUSR1)
    with pytest.raises(SystemExit, match="143"):
        main([*options, "hydra.run.dir=run"])
    signal.signal(signal.SIGUSR1, earlier)
    record = training_record(Path("run/model.safetensors"))
    assert requeued and (record["steps"], record["keep"]) == (5, 0)
    assert same(weights("run"), WeightFile("unbroken/checkpoints/last.ckpt").stack().state_dict())
    shutil.copy("start/checkpoints/last.ckpt", "run/hpc_ckpt_1.ckpt")  # as Lightning leaves by itself
    main([*options, "hydra.run.dir=run"])
    assert Path("run/model.safetensors").read_bytes() == Path("unbroken/model.safetensors").read_bytes()


def test_the_closing_table_has_a_paired_interval():
    captures = [small(seed=seed, snr_db=5 * seed) for seed in range(5)]
    estimators = {name: um.build_estimator(name) for name in ("unfolded", "mm")}
    ours, theirs = ([um.score(model(c), c).nmse_db for c in captures] for model in estimators.values())
    low, high = ttest_rel(theirs, ours).confidence_interval()
    first, second = Comparison(estimators, captures).rows
    assert first[1:3] == [f"{np.mean(ours):.2f}", ""]
    assert second[2] == f"{(low + high) / 2:+.2f} +- {(high - low) / 2:.2f}"


def test_a_checkpoint_resumes_after_keys_are_added(blank_figures):
    train(config(*BRIEF, "trainer.max_steps=1"), Path("run"))
    checkpoint = torch.load("run/checkpoints/last.ckpt")
    later = ("ranges.clip", "ranges.fixed_gain", "ranges.quantiser.", "model.prune", "channel_file.normalise")
    checkpoint["unfolded_mm"] = {key: v for key, v in checkpoint["unfolded_mm"].items() if not key.startswith(later)}
    torch.save(checkpoint, "run/checkpoints/last.ckpt")
    with pytest.raises(um.InputError, match=r"ranges.fixed_gain was 0.1 and is now 0\."):
        train(config(*BRIEF, "ranges.fixed_gain=0"), Path("run"))
    assert "initial" not in train(config(*BRIEF, "trainer.max_steps=2", "++ranges.channel.rician=0"), Path("run"))


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_a_released_checkpoint_resumes_to_the_weights_of_an_unbroken_run(blank_figures):
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("released.ckpt"), "run/checkpoints/last.ckpt")  # these settings' step 2
    for folder in ("run", "unbroken"):
        report = train(config(*BRIEF, "model=unfolded", "model.width=2", "trainer.max_steps=4"), Path(folder))
        assert ("initial" in report) == (folder == "unbroken")
    torch.testing.assert_close(weights("run"), weights("unbroken"), rtol=0, atol=1e-4)


@pytest.mark.parametrize("blocked", ["checkpoints", "tensorboard", "model.safetensors/x", ".hydra", "train.log/x"])
def test_a_failure_to_write_gets_one_line(blocked, capsys, blank_figures):
    Path("run", blocked).parent.mkdir(parents=True)
    Path("run", blocked).touch()
    line = failure(capsys, "train", *BRIEF, "trainer.max_steps=1", "hydra.run.dir=run")
    assert line.startswith("error: cannot") and blocked.split("/")[0] in line


def test_two_processes_train_a_prior_from_the_working_folder(blank_figures):
    shutil.copy(own.__file__, "mine.py")
    done = run(ROOT / "train.py", *BRIEF, "prior=mine.Prior", "trainer.max_steps=4", "trainer.devices=2", timeout=300)
    (folder,) = Path("outputs/train").iterdir()
    assert done.stdout.count("its starting point") == 1
    train(config(*BRIEF, f"prior={own.__name__}.Prior", "trainer.max_steps=4"), Path("alone"))
    both, alone = (WeightFile(Path(each, "model.safetensors")).stack(own.Prior()) for each in (folder, "alone"))
    # Had both ranks drawn the same frames, their mean gradient would be that of one process.
    assert max((value - alone.state_dict()[name]).abs().max() for name, value in both.state_dict().items()) > 1e-4


@pytest.mark.parametrize("sign", ["", "+", "++"])
def test_a_mapping_of_weights_replaces_the_default_one(sign):
    words = f"{sign}ranges.bits={{2:1}}", f"{sign}ranges.channel={{rician:1}}", "ranges.pilots.qpsk=0"
    ranges, rng = Ranges(**config(*words)[0]["ranges"]), np.random.default_rng(0)
    assert {(point.bits, point.channel) for point in (ranges.draw(rng) for _ in range(20))} == {(2, "rician")}
    assert ranges.pilots == Ranges().pilots | {"qpsk": 0}


def test_ranks_steps_and_splits_draw_different_frames():
    data = Frames(Ranges(antennas=(16, 16), devices=(50, 50)), Sampling(), 0)
    keys = [("train", 0, 0), ("train", 1, 0), ("train", 0, 1), ("validation", 0, 0), ("test", 0, 0)]
    assert len({float(data.batch(*key).input_power[0]) for key in keys}) == 5


def test_groups_can_be_frozen_and_tied(blank_figures):
    train(
        config(*SHORT, "model=unfolded", "trainer.max_steps=4", "model.frozen=[epsilon]", "model.tied=[step]"),
        Path("r"),
    )
    trained = WeightFile("r/model.safetensors").stack()
    before, after = UnfoldedMM(trained.architecture).schedule, trained.schedule
    assert torch.equal(before.base["log_epsilon"], after.base["log_epsilon"])
    assert not after.slope["log_epsilon"].any()
    assert after.base["log_step"].shape == (1,)
    assert after.base["log_step"] != before.base["log_step"]


def test_fine_tuning_from_the_shipped_weights_on_a_channel_file(blank_figures):
    np.save("h.npy", small(20, activity=1.0, antennas=20, devices=5).H.mT.flatten(0, 1).numpy())
    options = "init_from=shipped", "trainer.max_steps=2", "optimiser.learning_rate=1e-4", "channel_file.path=h.npy"
    train(config(*TINY, *options), Path("run"))
    shipped = WeightFile(shipped_weights("unfolded_plus")).stack().state_dict()
    assert 0 < max((value - shipped[name]).abs().max() for name, value in weights("run").items()) < 1e-3
    for file in ("run/model.safetensors", "run/checkpoints/last.ckpt"):
        assert WeightFile(file).ranges["antennas"] == (20, 20) and WeightFile(file).architecture.direct_wave


def test_covariance_layers_are_added_to_older_weights_and_a_run_without_them_resumes(blank_figures):
    train(config(*BRIEF, "trainer.max_steps=1"), Path("a"))
    train(config(*BRIEF, "trainer.max_steps=1", "init_from=a/model.safetensors"), Path("b"))
    train(
        config(*BRIEF, "trainer.max_steps=1", "init_from=a/model.safetensors", "model.covariance_layers=1"), Path("c")
    )
    shipped = WeightFile(shipped_weights("unfolded_plus")).stack().state_dict()
    assert 0 < max((v - shipped[name]).abs().max() for name, v in weights("c").items() if "covariance" in name) < 0.01
    shutil.copy("c/model.safetensors", "a")  # as when the shipped weights gain them
    train(config(*BRIEF, "trainer.max_steps=2", "init_from=a/model.safetensors"), Path("b"))
    assert not WeightFile("b/model.safetensors").stack().architecture.covariance_layers


def test_keep_blends_the_result_with_its_start_and_leaves_the_checkpoint(blank_figures):
    train(config(*BRIEF, "trainer.max_steps=1"), Path("a"))
    train(config(*BRIEF, "trainer.max_steps=2", "init_from=a/model.safetensors", "optimiser.keep=0.25"), Path("b"))
    start, trained = weights("a"), WeightFile("b/checkpoints/last.ckpt").stack().state_dict()
    assert not same(start, trained)
    for name, value in weights("b").items():
        assert torch.allclose(value, 0.25 * start[name] + 0.75 * trained[name], atol=1e-6)


@pytest.mark.parametrize(
    "override, cause",
    [
        ("init_from=shipped", r"layers \(4, not 12\)"),
        ("optimiser.keep=0.5", "give init_from"),
        ("model=unfolded model.direct_wave=true", "needs message_passing"),
        ("model.frozen=[colour]", "model.frozen"),
        ("ranges.snr_db=[5,0]", "ranges.snr_db"),
        ("ranges.devices=[50,1000000000]", "over the limit"),
        ("trainer.accelerator=abacus", "trainer"),
        ("+trainer.precision=bf16-mixed", "trainer.precision is bf16-mixed"),
        ("+trainer.precision=64", "trainer.precision is 64"),
        ("channel=rayleigh ranges.channel.clusters=9", "ranges.channel has no effect"),
        ("ranges.quantiser.uniform=0 ranges.clip=[1,2]", "ranges.clip has no effect"),
        ("channel_file.array_rows=2", "without a file"),
        ("scenario.bits=3", "ranges has no effect, because scenario replaces it"),
        ("captures=c.npz", "ranges has no effect, because captures replaces it"),
        ("model=lista prior=mine.Prior", "prior has no effect"),
        ("prior=tests.training.own.Prior model.width=8", "model.width has no effect"),
        ("prior=tests.training.own.Prior init_from=shipped", "is for the prior of the package, not Prior"),
        ("model=lista", "matrices belong to"),
        ("network=nowhere.Net", "network nowhere.Net cannot be imported"),
        ("network=tests.training.own.Net", "has no setting 'layers'"),
        ("loss=tests.training.own.loss_per_frame", "return one real number"),
    ],
)
def test_bad_settings(override, cause):
    with pytest.raises(um.InputError, match=cause):
        train(config(*SHORT, *override.split()), Path("run"))


def test_ranks_that_slurm_did_not_start_are_refused(monkeypatch):
    for name, value in {"NTASKS": "1", "JOB_NAME": "train", "PROCID": "0", "LOCALID": "0", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with pytest.raises(um.InputError, match="asks for 2 processes, but the job has 1"):
        train(config(*SHORT, "trainer.devices=2"), Path("run"))


@pytest.mark.parametrize(("name", "preset"), [("unfolded", "wide_unfolded"), ("unfolded_plus", "wide")])
def test_presets_describe_the_shipped_models(name, preset):
    first, second = (config(f"preset={each}")[0] for each in (name, preset))
    file = WeightFile(shipped_weights(name))
    network, ranges = file.stack(), file.ranges
    switches = {key: bool(second["model"][key]) for key in ADDED}
    switches["covariance_layers"] = network.architecture.covariance_layers  # which have a recipe of their own
    assert second["model"] | switches == asdict(network.architecture) | {"tied": [], "frozen": []}
    assert first["model"] == second["model"] | dict.fromkeys(ADDED)
    assert {key: list(span) for key, span in ranges.items()} == {key: second["ranges"][key] for key in ranges}
    assert training_record(shipped_weights(name))["steps"] == second["trainer"]["max_steps"]
