"""The likelihood of hidden pilot symbols, against scipy on the simulator's own signal."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import unfolded_mm as um
from unfolded_mm.estimators.held_out import hidden_symbols, log_likelihood, predicted, split

SMALL = {"antennas": 8, "devices": 20, "pilot_length": 16, "activity": 0.2}
RECEIVER = {"gain_error_db": 2, "phase_error_deg": 30, "dc_offset_db": -10, "receiver_known": True}


def frames(count=2, **scenario):
    return um.simulate(um.Scenario(**SMALL | scenario), count, 3).to(dtype=torch.float64)


def blurred(capture, error=0.2):
    noise = torch.randn(capture.H.shape, dtype=capture.H.dtype, generator=torch.Generator().manual_seed(0))
    return um.Estimate(capture.H * (1 + error * noise), capture.s, capture.s.double())


def by_scipy(estimate, capture, frame):
    signal = (estimate.channels[frame] * capture.g.sqrt() @ capture.D).numpy()
    signal = signal + (0 if capture.dc_offset is None else capture.dc_offset.numpy()[:, None])
    gains = np.ones(8) if capture.antenna_gains is None else capture.antenna_gains.abs().numpy()
    noise = np.full(8, capture.noise_var[frame]) if capture.antenna_noise_var is None else capture.antenna_noise_var

    def antenna(m, error):
        mean, seen = (np.concatenate((x[m].real, x[m].imag)) for x in (signal, capture.R[frame].numpy()))
        law = norm(mean, np.sqrt((float(noise[m]) + error * gains[m] ** 2) / 2))
        if capture.cells is None or (capture.unquantised is not None and capture.unquantised[m]):
            return law.logpdf(seen)
        own = capture.thresholds is None
        thresholds = capture.antenna_thresholds[frame, m] if own else capture.thresholds[frame]
        levels = capture.antenna_levels[frame, m] if own else capture.levels[frame]
        edges, cell = np.r_[-np.inf, thresholds, np.inf], abs(seen[:, None] - levels.numpy()).argmin(1)
        return np.log(law.cdf(edges[cell + 1]) - law.cdf(edges[cell]) + 1e-300)

    power = np.log(float(capture.input_power[frame]))
    cost = lambda log_error: -np.mean([antenna(m, np.exp(log_error)) for m in range(8)])  # noqa: E731
    return -minimize_scalar(cost, bounds=(power - 12, power + 3), options={"xatol": 1e-3}).fun


@pytest.mark.parametrize(
    "scenario",
    [
        {"bits": 1},
        {"bits": 3, "quantiser": "uniform", "power_control": "none"},
        {"bits": None},
        {"bits": None, **RECEIVER},
        {"bits": 2, "noise_spread_db": 3, **RECEIVER},
        {"bits": 1, "fine_antennas": 3, "fine_bits": 4},
        {"bits": 2, "fine_antennas": 3},
    ],
    ids=str,
)
def test_the_likelihood_is_scipys(scenario):
    estimate = blurred(capture := frames(**scenario))
    assert float(log_likelihood(estimate, capture)[1]) == pytest.approx(by_scipy(estimate, capture, 1), abs=1e-4)


def test_the_gradient_is_the_slope_even_far_from_the_truth():
    estimate = blurred(capture := frames(bits=2, fine_antennas=3))
    for size in (0.7, -30.0):
        at = torch.tensor(size, dtype=torch.float64, requires_grad=True)
        values = [
            log_likelihood(replace(estimate, channels=estimate.channels * at * f), capture) for f in (1, 1.05, 0.95)
        ]
        slope = (values[1] - values[2]).sum().item() / (0.1 * size)
        assert torch.autograd.grad(values[0].sum(), at)[0].item() == pytest.approx(slope, rel=0.03)


@pytest.mark.parametrize(
    "ofdm", [{}, {"subcarriers": 12, "fft_size": 16}, {"subcarriers": 12, "frequency_domain": True}]
)
def test_the_truth_predicts_each_part_of_a_noiseless_capture(ofdm):
    capture = frames(bits=None, snr_db=100, **ofdm)
    seen, hidden = split(capture, hidden_symbols(capture))
    assert (seen.pilot_length, hidden.pilot_length) == (14, 2)
    for part in (seen, hidden):
        assert (predicted(blurred(capture, 0), part) - part.samples).norm() < 1e-4 * part.R.norm()


@pytest.mark.parametrize("ofdm", [{}, {"subcarriers": 12, "pilot_length": 8}])
def test_the_score_ranks_estimates_as_the_truth_does(ofdm):
    capture = frames(8, antennas=32, bits=2, **ofdm)
    runs = [um.build_estimator("mm", iterations=1), um.build_estimator("mm"), lambda seen: blurred(capture, 0)]
    seen, hidden = split(capture, hidden_symbols(capture))
    worst, better, best = (float(log_likelihood(run(seen), hidden).mean()) for run in runs)
    assert worst < better < best < 0


def test_one_symbol_cannot_be_split():
    with pytest.raises(um.InputError, match="one pilot symbol"):
        hidden_symbols(frames(subcarriers=12, pilot_length=1))
