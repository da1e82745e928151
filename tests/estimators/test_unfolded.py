import warnings

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import ROOT, distance, scored, small
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.unfolded.architecture import EXTENSIONS, Architecture
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.operations.grid import make_grid
from unfolded_mm.operations.smoothing import Kernels
from unfolded_mm.training.loss import stack_loss

RELEASED = ROOT / "tests/released/shipped_1"


def switched(switch):
    extra = {"denoiser": {"denoiser": 4, "message_passing": True}}.get(switch, {switch: True})
    return Architecture(layers=5, **extra)


@pytest.mark.parametrize("switch", EXTENSIONS)
def test_each_extension_changes_the_result_and_trains(switch):
    capture, network = small(bits=2), UnfoldedMM(switched(switch))
    assert not torch.equal(network(capture).channels, UnfoldedMM(Architecture(layers=5))(capture).channels)
    stack_loss(list(network.iterates(network.problem(capture, pilots_of(capture)))), capture, True).backward()
    gradients = [parameter.grad for parameter in network.parameters() if parameter.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert network.schedule.base["log_step"].grad[:5].all()


def test_a_stack_with_no_adaptation_can_drop_devices():
    network = UnfoldedMM(Architecture(width=0))
    torch.nn.init.constant_(network.schedule.base["bias"], -30)
    assert not network(small()).channels.any()


def test_shipped_unfolded_is_twelve_layers_of_the_papers_update():
    architecture = um.build_estimator("unfolded").network.architecture
    assert architecture.layers <= 12
    assert not any(getattr(architecture, switch) for switch in EXTENSIONS)


@pytest.mark.parametrize("array", [(1, 12), (3, 4)])
def test_coupling_is_a_circular_convolution(array):
    kernels, grid = Kernels([2.0]), make_grid(array)
    impulse = torch.zeros(1, 1, 1, 12, dtype=torch.float64)
    impulse[..., 0] = 1
    squared = 0
    for axis, size in enumerate(array):
        distance = np.minimum(np.arange(size), size - np.arange(size)) / (2 * (size / 128) ** 0.4)
        squared = squared + np.expand_dims(distance, 1 - axis) ** 2
    expected = (1 + squared) ** -3.0
    assert np.allclose(
        kernels(grid, impulse).smooth(impulse).detach().flatten(), expected.flatten() / expected.sum(), atol=1e-6
    )


@pytest.mark.parametrize("name", ["unfolded", "unfolded_plus"])
@pytest.mark.parametrize("log_step", [3.0, float("nan")])
def test_a_failed_frame_is_redone_with_mm_and_reported(name, log_step):
    capture, estimator = small(), um.build_estimator(name)
    torch.nn.init.constant_(estimator.network.schedule.base["log_step"], log_step)
    with pytest.warns(um.EstimationWarning, match="3 of 3 frames"):
        result = um.estimate(capture, estimator)
    assert result.redone.all()
    assert torch.allclose(result.channels, um.estimate(capture, "mm").channels, atol=1e-5)


def test_only_the_failed_frames_are_redone():
    capture, estimator = small(), um.build_estimator("unfolded")
    sound = um.estimate(capture, estimator)
    poison = torch.tensor([1, torch.nan, 1])[:, None, None, None]
    estimator.network.layer.register_forward_hook(lambda module, inputs, output: (output[0] * poison, output[1]))
    result = um.estimate(capture, estimator)
    assert result.redone.tolist() == [False, True, False]
    assert torch.allclose(result.channels[::2], sound.channels[::2], atol=1e-5)


@pytest.mark.parametrize("name", [f"shipped_{n}/{kind}" for n in (1, 2) for kind in ("unfolded", "unfolded_plus")])
def test_released_weights_give_the_numbers_that_they_were_released_with(name):
    capture, stored = (
        um.load_capture(RELEASED.parent / "capture_1.npz"),
        um.load_estimate(RELEASED.parent / f"{name}.npz"),
    )
    result = um.estimate(capture, weights=RELEASED.parent / f"{name}.safetensors")
    assert distance(result.channels, stored.channels) < 1e-4 and torch.equal(result.active, stored.active)


def test_unfolded_takes_thousands_of_devices():
    capture = um.simulate(um.Scenario(antennas=64, devices=2000, activity=0.01), 2)
    result = scored(capture, "unfolded")
    assert not result.redone and not result.misses and result.nmse_db < scored(capture, "oracle").nmse_db - 2


@pytest.mark.parametrize("changes", [{"pilot_length": 16, "bits": 1}, {"pilot_length": 20, "bits": 2, "snr_db": -10}])
def test_no_layer_of_unfolded_is_worse_than_zero(changes):
    capture = um.simulate(um.Scenario(**changes), 3)
    with torch.no_grad():
        assert all(um.score(each, capture).nmse_db < 0 for each in um.build_estimator("unfolded").trace(capture))


def test_a_frame_with_overlooked_devices_is_redone():
    capture = um.simulate(um.Scenario(antennas=64, devices=1400, activity=0.01), 4)  # outside these weights' ranges
    result = scored(capture, "unfolded", weights=RELEASED / "unfolded.safetensors")
    assert result.redone and result.nmse_db < -15  # left as they were, those frames give -8 dB


@pytest.mark.parametrize("channel", ["rayleigh", "urban_micro"])
def test_unlike_antennas_need_no_second_estimator(channel):
    capture = small(12, antennas=48, channel=channel, gain_error_db=6)
    powers = capture.H.abs().square().sum((0, 2))
    capture = capture.updated(antenna_gains=(powers / powers.mean()).sqrt().to(capture.R))
    plus, hygamp = (um.score(um.estimate(capture, name), capture) for name in ("unfolded_plus", "hygamp"))
    assert not plus.redone and plus.nmse_db < hygamp.nmse_db + 0.5


def test_an_understated_noise_var_is_not_taken_for_a_failure():
    capture = small(bits=None)
    assert not um.estimate(capture.updated(noise_var=capture.noise_var / 4), "unfolded").redone.any()


def test_strongly_correlated_pilots():
    pilots = np.random.default_rng(0).integers(2, size=(50, 30)) * 2**0.5
    capture = small(8, pilots=pilots)
    assert scored(capture, "unfolded_plus").nmse_db < scored(capture, "mm").nmse_db + 0.3


@pytest.mark.parametrize(
    "changes", [{"antennas": 8}, {"devices": 20}, {"pilot_length": 410}, {"activity": 0.4}, {"snr_db": 35}]
)
def test_a_warning_outside_the_trained_ranges(changes):
    with pytest.warns(um.EstimationWarning, match=f"outside.*{next(iter(changes))}"):
        um.estimate(small(1, **changes))


def test_no_warning_at_the_edge_of_the_ranges():
    with warnings.catch_warnings(action="error"):
        assert um.estimate(small(antennas=16, activity=0.2, snr_db=-15)).notes == ()
