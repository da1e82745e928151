"""What a capture can state of single antennas, and pilots and gains that change from frame to frame."""

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_mm as um
from tests.helpers import arrays_of, distance, small
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.registry import ESTIMATORS
from unfolded_mm.system.planes import to_complex, to_planes

RECEIVER = {"phase_error_deg": "random", "gain_error_db": 2, "dc_offset_db": -8, "receiver_known": True}


def run(name, capture, **settings):
    with torch.no_grad():
        return um.build_estimator(name, **settings)(capture)


def nmse(name, capture):
    return um.score(run(name, capture), capture).nmse_db


def test_oracle_is_the_lmmse_of_each_antenna():
    capture = small(2, bits=None, dtype=torch.complex128, noise_spread_db=6, dead_antennas=2, **RECEIVER)
    found = run("oracle", capture).channels.numpy()
    for frame, active in enumerate(capture.s.numpy()):
        sent = (capture.g.sqrt()[:, None] * capture.D).numpy()[active].T
        for antenna, gain in enumerate(capture.antenna_gains.numpy()):
            prior, noise = abs(gain) ** 2, float(capture.antenna_noise_var[antenna])
            samples = (capture.R[frame, antenna] - capture.dc_offset[antenna]).numpy()
            covariance = prior * sent @ sent.conj().T + noise * np.eye(len(sent))
            expected = prior * sent.conj().T @ np.linalg.solve(covariance, samples)
            assert np.allclose(found[frame, antenna, active], expected, atol=1e-6)


def test_the_score_is_the_slope_of_the_likelihood():
    capture = small(1, bits=2, dtype=torch.complex128, noise_spread_db=4, fine_antennas=6, fine_bits=3, **RECEIVER)
    problem = Problem.of(capture, pilots_of(capture))
    prediction, variance, unit = (
        to_complex(problem.predict(capture.H, capture.s))[0].numpy(),
        0.4,
        float(problem.noise_var),
    )
    gains, thresholds = capture.antenna_gains.numpy(), capture.antenna_thresholds[0].numpy()
    edges = np.pad(thresholds, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    std = np.sqrt((abs(gains) ** 2 * variance * unit + capture.antenna_noise_var.numpy()) / 2)

    def log_likelihood(ahead):
        mean, total = ahead * gains * unit**0.5 + capture.dc_offset.numpy(), 0
        for part, cells in zip((mean.real, mean.imag), capture.cells[0].numpy().astype(int), strict=True):
            low, high = (edges[np.arange(capture.antennas), cells + side] for side in (0, 1))
            total = total + np.log(stats.norm.cdf(high, part, std) - stats.norm.cdf(low, part, std))
        return total

    slope = sum(
        way * (log_likelihood(prediction + 1e-5 * way) - log_likelihood(prediction - 1e-5 * way)) for way in (1, 1j)
    )
    score, _ = problem.cells.derivatives(
        to_planes(torch.from_numpy(prediction)[None]), variance + problem.cells.thermal
    )
    assert np.allclose(to_complex(score)[0], slope / 4e-5, atol=1e-4)


def test_the_linear_model_has_the_noise_that_it_states():
    capture = small(16, bits=2, activity=0.5, channel="rayleigh", fine_antennas=4, **RECEIVER)
    problem = Problem.of(capture, pilots_of(capture))
    error = (problem.observation - problem.predict(capture.H, capture.s)).square().sum(1).mean(1) * problem.precision[
        :, 0, 0
    ]
    assert error.mean(0).log().abs().max() < 0.35


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "mm_paper"])
def test_a_stated_receiver_costs_little(name):
    sizes = {"antennas": 48, "bits": 3}
    assert nmse(name, small(3, dead_antennas=2, **sizes | RECEIVER)) < nmse(name, small(3, **sizes)) + 1.3


@pytest.mark.parametrize("name", ["mm", "unfolded", "unfolded_plus", "hygamp", "oracle"])
def test_a_few_fine_adcs_pay_off(name):
    sizes = {"antennas": 48, "bits": 1, "snr_db": 15}
    assert nmse(name, small(3, fine_antennas=8, **sizes)) < nmse(name, small(3, **sizes)) - 0.4


@pytest.mark.parametrize("name", ESTIMATORS)
def test_pilots_and_gains_per_frame_equal_separate_captures(name):
    parts = [small(1, seed, torch.complex128, power_control="fractional") for seed in (1, 2)]
    values = [arrays_of(part) for part in parts]
    joined = {key: np.concatenate([each[key] for each in values]) for key in ("R", "thresholds", "levels", "s")}
    joined |= {key: np.stack([each[key] for each in values]).squeeze() for key in ("D", "g", "input_power")}
    both = run(name, um.Capture(noise_var=0.1, **joined)).channels
    alone = torch.cat([run(name, part.updated(rays=None)).channels for part in parts])
    assert distance(both, alone) < 1e-3


def test_a_table_per_antenna_equals_the_shared_one():
    values = arrays_of(capture := small(2, bits=2))
    tables = {
        f"antenna_{key}": np.pad(
            values.pop(key)[:, None].repeat(24, 1), ((0, 0), (0, 0), (0, 4)), constant_values=np.inf
        )
        for key in ("thresholds", "levels")
    }
    measured = um.Capture(**values | tables | {"input_power": None})
    assert torch.allclose(measured.input_power, um.Capture(**arrays_of(capture) | {"input_power": None}).input_power)
    assert distance(run("hygamp", um.Capture(**values | tables)).channels, run("hygamp", capture).channels) < 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"antenna_gains": np.ones(5)}, "antenna_gains has shape"),
        ({"antenna_gains": np.zeros(24)}, "antenna_gains is zero"),
        ({"dc_offset": np.full(24, np.nan)}, "dc_offset contains NaN"),
        ({"antenna_noise_var": -np.ones(24)}, "antenna_noise_var is negative"),
        ({"unquantised": np.full(24, 2)}, "unquantised holds values"),
        ({"antenna_levels": None}, "go together"),
        ({"thresholds": [0]}, "give one pair"),
        ({"antenna_thresholds": np.zeros((5, 3))}, "antenna_thresholds has shape"),
        ({"antenna_thresholds": np.zeros((24, 7))}, "strictly increasing"),
        ({"antenna_thresholds": np.zeros((24, 1))}, "do not match at antenna 0"),
        ({"R": np.full((2, 24, 30), 99 + 1j)}, "R holds 99 at antenna 0"),
        ({"D": np.ones((3, 50, 30))}, "D has shape"),
        ({"g": np.ones((3, 50))}, "g has shape"),
    ],
)
def test_bad_keys_are_named(changes, message):
    capture = small(2, bits=2, fine_antennas=4, fine_bits=3)
    values = {key: getattr(capture, key) for key in ("R", "D", "g", "antenna_thresholds", "antenna_levels")}
    with pytest.raises(um.InputError, match=message):
        um.Capture(**values | changes)
