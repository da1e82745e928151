import numpy as np
import pytest
import torch
from scipy import optimize, special

import unfolded_mm as um
from tests.helpers import scored, small
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.simulation.seeds import generator
from unfolded_mm.system.planes import to_complex


def dense_lmmse(capture, covariances):
    """The first frame's active channels [K, M], by one dense solve."""
    active = capture.s[0].numpy()
    measurement = np.kron((capture.g.sqrt()[:, None] * capture.D).numpy()[active].T, np.eye(capture.antennas))
    prior = torch.block_diag(*covariances).numpy()
    total = measurement @ prior @ measurement.conj().T + float(capture.noise_var[0]) * np.eye(len(measurement))
    vector = prior @ measurement.conj().T @ np.linalg.solve(total, capture.R[0].numpy().flatten(order="F"))
    return vector.reshape(active.sum(), -1)


@pytest.mark.parametrize("name, tolerance", [("oracle", 1e-9), ("genie", 5e-3)])
def test_references_equal_dense_lmmse(name, tolerance):
    capture = small(1, dtype=torch.complex128, antennas=8, pilot_length=6, bits=None, power_control="fractional")
    rays = capture.rays.select(0).select(capture.s[0])
    covariances = rays.covariance(capture.array, torch.complex128)
    expected = dense_lmmse(capture, covariances if name == "genie" else torch.eye(8).expand_as(covariances))
    assert np.abs(um.estimate(capture, name).channels[0, :, capture.s[0]].T.numpy() - expected).max() < tolerance


@pytest.mark.parametrize("pilot_length", [40, 100])
def test_baselines_are_at_full_strength(pilot_length):
    capture = um.simulate(um.Scenario(pilot_length=pilot_length), 4, 5, keep_rays=True)
    scores = {name: scored(capture, name) for name in ("oracle", "amp", "hygamp", "gturbo", "covariance")}
    assert scores["amp"].nmse_db < scores["oracle"].nmse_db + 0.3
    assert max(scores["hygamp"].nmse_db, scores["gturbo"].nmse_db) <= scores["amp"].nmse_db
    assert all(score.misses + score.false_alarms == 0 for score in scores.values())


def test_hygamp_does_not_oscillate_under_near_far(monkeypatch):
    capture = um.simulate(um.Scenario(power_control="none"), 3, generator("tuning", 3))
    hygamp, amp = (scored(capture, name) for name in ("hygamp", "amp"))
    monkeypatch.setattr("unfolded_mm.estimators.baselines.hygamp._SLOWEST", 1)
    assert scored(capture, "hygamp").fpr > 0.1, "this cell should provoke it"
    assert hygamp.nmse_db < amp.nmse_db
    assert hygamp.fpr < 0.02


def test_genie_is_ahead_of_the_best_estimator():
    capture = small(6, antennas=48, bits=2)
    assert scored(capture, "genie").nmse_db < scored(capture, "unfolded_plus").nmse_db


def test_amp_follows_its_state_evolution():
    M, N, T, snr_db = 4, 2000, 400, 0
    scenario = um.Scenario(antennas=M, devices=N, pilot_length=T, snr_db=snr_db, channel="rayleigh", bits=None)
    capture = um.simulate(scenario, 12)
    measured = [
        um.score(step, capture).nmse_db for step in um.build_estimator("amp", iterations=6, damping=0).trace(capture)
    ]

    rng, q = np.random.default_rng(0), float(capture.s.float().mean())
    x, noise = rng.normal(size=(2, 200_000, 2 * M)) / 2**0.5
    x *= rng.random((len(x), 1)) < q
    mse = q
    for value in measured:
        tau = (10 ** (-snr_db / 10) + N * mse) / T
        u = x + tau**0.5 * noise
        llr = (u**2).sum(1, keepdims=True) * (1 / tau - 1 / (1 + tau)) - M * np.log1p(1 / tau) + np.log(0.1 / 0.9)
        mse = 2 * np.mean((special.expit(llr) * u / (1 + tau) - x) ** 2)
        assert value == pytest.approx(10 * np.log10(mse / q), abs=0.5)


def test_gturbo_is_right_for_correlated_pilots():
    rng = np.random.default_rng(0)
    pilots = (rng.normal(size=(50, 30)) + 1j * rng.normal(size=(50, 30))) * np.logspace(0, -1.5, 30)
    capture = small(pilots=pilots, bits=None, snr_db=20, channel="rayleigh")
    assert scored(capture, "gturbo").nmse_db < scored(capture, "oracle").nmse_db + 0.1


def test_covariance_finds_the_maximum_of_its_likelihood():
    capture = small(1, dtype=torch.complex128, devices=10, pilot_length=6, activity=0.3)
    problem = Problem.of(capture, pilots_of(capture))
    A, z = problem.pilots.matrix[0].numpy(), to_complex(problem.observation)[0].numpy()

    def cost(powers):
        model = (A * powers) @ A.conj().T + np.eye(6)
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, z @ z.conj().T)).real / z.shape[1]

    best = optimize.minimize(cost, np.ones(10), bounds=[(0, None)] * 10).fun
    assert cost(um.build_estimator("covariance", iterations=30).powers(problem)[0].numpy()) <= best + 1e-6


@pytest.mark.parametrize("name", ["amp", "hygamp", "gturbo", "covariance"])
@pytest.mark.parametrize("changes", [{"snr_db": 30}, {"pilot_length": 20}, {"power_control": "none"}], ids=str)
def test_baselines_hold_up_where_plain_amp_diverges(name, changes):
    capture = um.simulate(um.Scenario(**changes), 3, 2)
    assert scored(capture, name).nmse_db < 0.5 * scored(capture, "oracle").nmse_db


@pytest.mark.parametrize(
    ("name", "adc"),
    [("hygamp", {"bits": 1, "snr_db": 25}), ("genie", {"quantiser": "uniform", "clip": 0.5, "snr_db": 20})],
)
def test_they_run_until_they_have_converged(name, adc):
    capture = small(1, antennas=32, pilot_length=60, activity=0.2, **adc)
    early, default, long = (
        um.score(um.estimate(capture, name, check=False, adapt="off", **settings), capture).nmse_db
        for settings in ({"iterations": 4}, {}, {"iterations": 500, "tolerance": 0})
    )
    assert default < early - 0.5 and default < long + 0.3
