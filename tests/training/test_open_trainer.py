"""``um.train``, and training a user's own network, with a user's own loss, on stored frames."""

import signal
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_mm as um
from tests.cli.commands import evaluate, failure
from tests.helpers import ROOT, run
from tests.training import own
from unfolded_mm.cli.main import main
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.io.weights import WeightFile
from unfolded_mm.training.data import Frames, Sampling

SIZES = {"antennas": 16, "devices": 30, "pilot_length": 16, "bits": 2}
POINT = um.Scenario(**SIZES)
QUICK = {"validation_points": 2, "max_frames": 4, "trainer": {"enable_progress_bar": False}}
WORDS = ["data.validation_points=2", "data.max_frames=4", "trainer.enable_progress_bar=false"]


@pytest.fixture(autouse=True)
def undrawn_figures(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)


def stack(layers=3):
    return um.UnfoldedMM(Architecture(layers=layers, width=0))


def test_a_users_loss_finds_the_least_squares_gain():
    model = own.Net()
    table = um.train(model, POINT, steps=80, loss=own.loss, learning_rate=0.05, **QUICK)
    frames = [um.simulate(POINT, 4, seed) for seed in range(40)]
    matched, truth = torch.cat([c.R @ c.D.mH / 16 for c in frames]), torch.cat([c.H for c in frames])
    best = (matched.conj() * truth).sum() / matched.abs().square().sum()
    assert abs(model.gain - best) < 0.1 * abs(best)
    assert list(table.metrics) == ["this model", "its starting point", "mm"] and not any(Path().iterdir())


def test_a_users_network_resumes_to_the_weights_and_the_table_of_an_unbroken_run():
    def stopping(estimate, capture):
        if torch.is_grad_enabled() and next(calls) == 2:
            signal.raise_signal(signal.SIGTERM)
        return own.loss(estimate, capture)

    unbroken, stopped, resumed, calls = own.Net(), own.Net(), own.Net(), iter(range(99))
    stopped.load_state_dict(unbroken.state_dict())
    options = {"steps": 6, "loss": stopping, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        um.train(stopped, POINT, folder="run", **options)
    with pytest.raises(um.InputError, match=r"scenario\.bits was 2 and is now 1"):
        um.train(resumed, um.Scenario(**SIZES | {"bits": 1}), folder="run", **options)
    assert um.train(resumed, POINT, folder="run", **options).rows == um.train(unbroken, POINT, **options).rows
    for file in ("model.safetensors", "checkpoints/last.ckpt"):
        again = um.build_estimator(f"{own.__name__}.Net", weights=f"run/{file}")
        torch.testing.assert_close(again.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    for name in ("Net", "mm"):
        assert EventAccumulator(f"run/tensorboard/{name}").Reload().Scalars("0_nmse_db/validation")[-1].step == 6


def test_training_needs_no_hydra_and_leaves_the_process_as_it_was():
    script = f"""
import logging, os, signal, sys, warnings
import lightning.pytorch, torch
import unfolded_mm as um
from tests.training import own

def state():
    level = logging.getLogger("lightning.pytorch.utilities.rank_zero").level
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return torch.get_rng_state().tolist(), torch.get_num_threads(), list(warnings.filters), level, handlers

model, train = own.Net(), um.train
before = state()
train(model, um.Scenario(**{SIZES}), steps=2, **{QUICK})
assert state() == before and "hydra" not in sys.modules
"""
    assert not run("-c", script, cwd=ROOT).stderr


def test_only_some_parameters_train_even_if_they_act_on_no_batch():
    model = stack().requires_grad_(False)
    step = model.schedule.base["log_step"].requires_grad_()
    um.train(model, POINT, steps=2, **QUICK)
    moved = {name for name, value in stack().state_dict().items() if not torch.equal(value, model.state_dict()[name])}
    assert moved == {"schedule.base.log_step"}
    step.requires_grad_(False)
    model.idle = torch.nn.Parameter(torch.ones(2))
    with pytest.warns(um.EstimationWarning, match="no step changed the weights"):
        um.train(model, POINT, steps=2, **QUICK)


def test_hidden_symbols_teach_nearly_as_much_as_labels():
    frames, test, errors = um.simulate(POINT, 200), um.simulate(POINT, 32, seed=1), []
    for data in (frames, frames.without_truth()):
        table = um.train(model := stack(), data, steps=40, learning_rate=0.1, **QUICK)
        errors.append(um.score(model(test), test).nmse_db)
    assert errors[1] < errors[0] + 1 < um.score(stack()(test), test).nmse_db - 2
    assert table.metrics["this model"]["hidden_nll"] < table.metrics["its starting point"]["hidden_nll"]
    assert list(table.metrics)[2:] == ["mm", "mm_same_grid", "mm_same_depth"]


def test_with_no_ground_truth_a_stack_that_drops_every_device_wins_them_back():
    model, test = stack(), um.simulate(POINT, 8, seed=1)
    torch.nn.init.constant_(model.schedule.base["bias"], -12)
    assert not model(test).channels.any()
    um.train(model, um.simulate(POINT, 80).without_truth(), steps=20, learning_rate=0.5, folder="run", **QUICK)
    assert (found := um.score(model(test), test)).misses < found.active / 4 and found.nmse_db < -1
    assert WeightFile("run/model.safetensors").ranges["pilot_length"] == (14, 16)


def test_no_stored_frame_is_in_two_splits():
    frames = Frames(um.simulate(POINT, 30), Sampling(max_frames=2), 0)
    splits = [frames.batch("train", 0, step) for step in range(80)], frames.validation, frames.held_out()
    powers = [{float(power) for batch in split for power in batch.input_power} for split in splits]
    assert [len(each) for each in powers] == [24, 3, 3] and len(set.union(*powers)) == 30


def test_the_shipped_weights_are_fine_tuned_on_a_bare_recording(capsys):
    frames = um.simulate(POINT, 20)
    um.save_capture("bare.npz", um.Capture(frames.R, frames.D, s=frames.s))
    words = "preset=finetune", "model=unfolded", "captures=bare.npz", "trainer.max_steps=2", "hydra.run.dir=run"
    main(["train", *words, *WORDS])
    assert "hidden symbols' NLL" in capsys.readouterr().out
    assert um.score(um.estimate(frames, weights="run/model.safetensors"), frames).nmse_db < -10


def test_a_network_takes_the_model_keys_that_are_given():
    words = f"network={own.__name__}.Net", "model.width=3", f"loss={own.__name__}.loss", "trainer.max_steps=2"
    for folder in "ab":
        main(["train", *words, "scenario.antennas=16", *WORDS, f"hydra.run.dir={folder}"])
    assert Path("a/model.safetensors").read_bytes() == Path("b/model.safetensors").read_bytes()
    assert um.build_estimator(f"{own.__name__}.Net", weights="a/model.safetensors", width=3).gain.real > 0


def test_a_prior_learns_the_channels_power_and_serves_estimate_and_evaluate(capsys):
    point, prior = [f"scenario.{key}={value}" for key, value in SIZES.items()], f"prior={own.__name__}.Prior"
    words = "model.layers=3", "trainer.max_steps=30", "optimiser.learning_rate=0.2", "hydra.run.dir=run"
    main(["train", prior, *point, *words, *WORDS])
    model = um.build_estimator("unfolded_plus", weights="run/model.safetensors", prior=own.Prior())
    assert abs(model.network.prior.log_variance) < 0.7  # it began at -2, and active channels have unit power
    assert {"Prior", "mm"} < {path.name for path in Path("run/tensorboard").iterdir()}
    um.save_capture("c.npz", um.simulate(POINT))
    words = "estimate", "c.npz", "-o", "out.npz", "--weights", "run/model.safetensors"
    assert f"give {prior}" in failure(capsys, *words)
    main([*words, "--set", prior])
    oracle, *_, mine = evaluate(*point, prior, "weights=run/model.safetensors")
    assert abs(float(mine["nmse_db"]) - float(oracle["nmse_db"])) < 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": um.build_estimator("mm")}, "nothing to train"),
        ({"data": "capture.mat"}, "give a Scenario, Ranges or a Capture"),
        ({"data": um.simulate(POINT, 4)}, "too few to hold some out"),
        ({"loss": own.loss_per_frame}, r"loss returned torch.float32 \[4\]"),
        ({"loss": lambda estimate, capture: 1.0}, "loss returned a float"),
        ({"rate": 0.1}, "has no setting 'rate'"),
        ({"spoil": lambda channels: channels.mT}, "Net must return an Estimate with channels"),
        ({"spoil": lambda channels: channels * torch.nan}, "Net gave NaN"),
    ],
)
def test_bad_input_gets_one_line_and_nothing_is_written(changes, cause):
    changes = dict(changes)
    model, spoil = own.Net(), changes.pop("spoil", lambda channels: channels)
    model.register_forward_hook(lambda _, __, result: um.Estimate(spoil(result.channels), result.active, result.llr))
    with pytest.raises(um.InputError, match=cause):
        um.train(**{"model": model, "data": POINT, "folder": "run", **QUICK} | changes)
    assert not Path("run").exists()


def test_an_error_in_a_users_code_is_not_hidden():
    with pytest.raises(ZeroDivisionError):
        main(["train", f"loss={own.__name__}.broken_loss", "scenario.antennas=16", *WORDS])
