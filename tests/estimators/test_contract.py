"""What every registered estimator promises."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, distance, scored, small
from unfolded_mm.registry import ESTIMATORS

pytestmark = pytest.mark.parametrize("name", ESTIMATORS)
CAPTURE = small(power_control="fractional")


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_shapes_precision_and_accuracy(name, dtype):
    result = um.estimate(CAPTURE.to(dtype=dtype), name)
    assert (result.channels.shape, result.channels.dtype) == ((3, 24, 50), dtype)
    assert (result.llr.shape, result.llr.dtype) == ((3, 50), dtype.to_real())
    assert torch.equal(result.active, result.llr > 0)
    assert um.score(result, CAPTURE).nmse_db < (-1 if name == "mm_paper" else -12)


def test_the_scale_of_y_does_not_matter(name):
    arrays = arrays_of(CAPTURE)
    powers = {"R": 1, "thresholds": 1, "levels": 1, "g": 2, "noise_var": 2, "input_power": 2}
    faint = um.Capture(**arrays | {key: arrays[key] * 1e-7**power for key, power in powers.items()}, rays=CAPTURE.rays)
    ours, theirs = um.estimate(faint, name), um.estimate(CAPTURE, name)
    assert distance(ours.channels, theirs.channels) < 1e-3
    assert torch.equal(ours.active, theirs.active)


def test_frames_do_not_affect_each_other(name, monkeypatch):
    capture = CAPTURE.to(dtype=torch.complex128)
    together = um.estimate(capture, name, precision="double")
    monkeypatch.setattr("unfolded_mm.estimators.base._CHUNK_ENTRIES", 1)
    apart = um.estimate(capture, name, precision="double")
    assert distance(apart.channels, together.channels) < 1e-8
    assert torch.allclose(apart.llr, together.llr, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"snr_db": -30},
        {"snr_db": 60},
        {"snr_db": 60, "bits": None},
        {"snr_db": 30, "bits": 1, "power_control": "none"},
        {"activity": 1.0},
        {"pilot_length": 70},
        {"pilot_length": 1},
        {"antennas": 1},
        {"devices": 1, "activity": 1.0},
        {"array_rows": 4},
        {"pilots": "zadoff_chu"},
        {"quantiser": "custom", "thresholds": [0.2, 0.9], "levels": [0, 1, 2]},
    ],
    ids=str,
)
def test_hard_settings_stay_finite_and_near_or_below_zero_db(name, changes):
    # covariance makes hard decisions, and where they are mere guesses each false alarm adds its whole power.
    assert scored(small(**changes), name).nmse_db < (3 if name == "covariance" else 1.5)


def test_no_active_device(name):
    quiet = small(activity=0.0).updated(activity_ratio=0.1)
    result = um.estimate(quiet, name)
    assert result.active.sum() <= 1
    assert result.channels.abs().square().mean() < 0.01


def test_a_zero_gain_is_silent(name):
    gains = CAPTURE.g.clone()
    gains[~CAPTURE.s.any(0)] *= torch.arange((~CAPTURE.s.any(0)).sum()) % 2
    result = um.estimate(um.Capture(**arrays_of(CAPTURE) | {"g": gains}), name)
    assert not result.active[:, gains == 0].any()
    assert not result.channels[..., gains == 0].any()


def test_truth_is_not_seen(name):
    needs = um.build_estimator(name).needs
    assert bool(needs) == (name in ("oracle", "genie"))
    misled = CAPTURE.updated(H=-CAPTURE.H, s=CAPTURE.s if needs else ~CAPTURE.s)
    assert torch.equal(um.estimate(misled, name).channels, um.estimate(CAPTURE, name).channels)


def test_no_side_effects(name):
    arrays = arrays_of(CAPTURE)
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    result = um.estimate(um.Capture(**arrays), name)
    assert torch.is_grad_enabled() and not result.channels.requires_grad
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    assert before[2] == torch.get_num_threads()
    assert all(np.array_equal(arrays[key], value) for key, value in arrays_of(CAPTURE).items())


@pytest.mark.parametrize("changes", [{}, {"fine_antennas": 4, "array_rows": 4}, {"subcarriers": 12, "pilot_length": 6}])
def test_every_tensor_takes_its_device_from_the_input(name, changes):
    estimator = um.build_estimator(name, **({"fused": False} if name == "unfolded_plus" else {}))
    if "subcarriers" in changes and not estimator.ofdm:
        changes = {"dc_offset_db": -10, "phase_error_deg": "random"}
    capture = small(2, **changes)
    with torch.device("meta"):  # a tensor that is made on the default device then holds nothing, and mixes with none
        result = um.estimate(capture, estimator)
    assert torch.equal(result.channels, um.estimate(capture, estimator).channels)


def test_gradients_reach_the_input(name):
    if name == "nomp":
        pytest.skip("its greedy search has no gradient")
    samples = small(bits=None).R.requires_grad_()
    capture = um.Capture(**arrays_of(small(bits=None)) | {"R": samples})
    um.build_estimator(name)(capture).channels.real.sum().backward()
    assert samples.grad.isfinite().all() and samples.grad.any()


def test_unknown_settings_are_named(name):
    with pytest.raises(um.InputError, match="no setting 'colour'"):
        um.build_estimator(name, colour=1)
