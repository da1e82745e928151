import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import distance, small
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.baselines import angular_gamp
from unfolded_mm.estimators.baselines.angular_gamp import AngularGAMP
from unfolded_mm.estimators.baselines.angular_prior import AngularPrior, Learned
from unfolded_mm.system.planes import power


def result(capture, name="angular_gamp", **settings):
    with torch.no_grad():
        return um.score(um.build_estimator(name, **settings)(capture), capture)


def problem_of(capture, **settings):
    return AngularGAMP(**settings).problem(capture, pilots_of(capture))


def drawn(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(len(shape)), dtype=torch.float64)


@pytest.mark.parametrize("rows", [1, 2])
def test_smoothing_is_a_circular_average_of_the_neighbours_alone(rows):
    prior = AngularPrior.of(problem_of(small(1, dtype=torch.complex128, antennas=8, array_rows=rows)))
    shape = prior.problem.grid.shape
    places = np.array(list(np.ndindex(shape)))
    gaps = abs(places[:, None] - places)
    steps = np.minimum(gaps, shape - gaps).sum(-1)
    matrix = np.exp(-steps / (3.0 if rows == 1 else 1.2)) * (steps > 0)
    values = drawn(1, 1, 3, len(places)).square()
    assert np.allclose(prior.smoothed(values, slice(1, 2)), values.numpy() @ matrix / matrix.sum(0), atol=1e-7)


def test_the_posterior_equals_quadrature():
    prior = AngularPrior.of(problem_of(small(1, dtype=torch.complex128, antennas=4, devices=1, activity=1.0)))
    learned = Learned(torch.ones(1, 1, 1, 1), 0.5 + drawn(1, 1, 1, 6).square(), drawn(1, 4, 1, 6).softmax(1))
    u = torch.tensor([0.1, 1.0, 2.0, 0.7, 9.0, 9.0], dtype=torch.float64)  # the last two make it surely active
    posterior = prior.posterior(learned, u.square().view(1, 1, 1, 6), torch.tensor(0.8))
    variances = prior.variances(learned)[0, 1:, 0].numpy()
    weights = prior.smoothed(learned.shares, slice(2, 3))[0, :, 0].numpy() + 0.002
    x = np.add.outer(*(np.linspace(-8, 8, 161) * unit for unit in (1, 1j))).ravel()
    for angle in range(4):
        slabs = weights[1:, angle] / (np.pi * variances[:, angle]) @ np.exp(-(abs(x) ** 2) / variances[:, angle, None])
        mass = (0.01 * slabs + weights[0, angle] * (abs(x) < 1e-9)) * np.exp(-(abs(float(u[angle]) - x) ** 2) / 0.8)
        mean, second = mass @ x.real / mass.sum(), mass @ abs(x) ** 2 / mass.sum()
        assert float(posterior.gain[..., angle] * u[angle]) == pytest.approx(mean, rel=1e-4)
        assert 0.8 * float(posterior.spread[..., angle]) == pytest.approx(second - mean**2, rel=1e-4)


@pytest.mark.parametrize("changes", [{"bits": None}, {"bits": 2}, {"quantiser": "uniform", "clip": 1.4}], ids=str)
def test_the_adcs_report_the_noise_that_they_have(changes):
    capture = small(2, dtype=torch.complex128, antennas=64, channel="rayleigh", activity=0.5, **changes)
    problem, variance = problem_of(capture, oversampling=1.25), torch.full((2, 1, 1, 1), 0.3, dtype=torch.float64)
    cavity = problem.grid.to_angles(problem.predict(capture.H, capture.s))
    cavity = cavity + drawn(*cavity.shape) * (variance / 2).sqrt()
    observation, noise = angular_gamp._through_adcs(problem, cavity, variance)
    error = power(observation - problem.grid.to_angles(problem.predict(capture.H, capture.s)))
    assert float((error / noise).mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "nmse_db"),
    [
        ({}, -26.5),
        ({"bits": 1}, -17),
        ({"pilot_length": 40, "bits": 2}, -18),
        ({"pilot_length": 20, "bits": 2}, -13),
        ({"quantiser": "uniform", "clip": 1.4}, -26.5),
    ],
    ids=str,
)
def test_the_papers_cell(changes, nmse_db):
    score = result(um.simulate(um.Scenario(**changes), 1, 0))
    assert score.nmse_db < nmse_db
    assert score.misses == score.false_alarms == 0


@pytest.mark.parametrize(
    ("changes", "gain_db"),
    [
        ({"channel": "rayleigh"}, -0.8),
        ({"array_rows": 4}, 3),
        ({"power_control": "none"}, 2),
        ({"pilots": "zadoff_chu"}, 3),
        ({"snr_db": 40, "bits": None, "pilot_length": 10}, 1.5),
        ({"fine_antennas": 8, "bits": 1, "noise_spread_db": 4}, 3),
        ({"phase_error_deg": "random", "dead_antennas": 3, "dc_offset_db": -10, "receiver_known": True}, 3),
        ({"subcarriers": 24, "pilot_length": 2, "bits": 2}, 3),
        ({"subcarriers": 24, "pilot_length": 2, "fft_size": 32, "comb": 2}, 3),
        ({"subcarriers": 12, "pilot_length": 8, "same_pilots": True}, 3),
    ],
    ids=str,
)
def test_angles_are_worth_something_over_hygamp(changes, gain_db):
    capture = small(1, **{"antennas": 32, "pilot_length": 16} | changes)
    assert result(capture).nmse_db < result(capture, "hygamp").nmse_db - gain_db


def test_each_frame_stops_by_itself_and_may_have_its_own_pilots():
    first, second = (small(1, seed, torch.complex128, bits=None, snr_db=0) for seed in (1, 2))
    joined = {key: torch.stack((getattr(first, key), getattr(second, key))) for key in ("D", "g")}
    capture = um.Capture(torch.cat((first.R, second.R)), **joined, noise_var=1.0, activity_ratio=0.1)
    model = AngularGAMP()
    assert len(list(model.trace(capture))) < 60
    assert len(list(AngularGAMP(iterations=61, tolerance=0).trace(first))) == 61
    assert distance(model(capture).channels, torch.cat((model(first).channels, model(second).channels))) < 1e-8


def test_a_frame_that_lost_devices_is_run_again(monkeypatch):
    capture = small(bits=None)
    sound = result(capture).nmse_db
    iterates = AngularGAMP.iterates

    def spoilt(self, problem, slowdown=1, *patience):
        for iterate in iterates(self, problem, slowdown, *patience):
            if slowdown == 1:
                iterate.x[1] = torch.nan
            yield iterate

    monkeypatch.setattr(AngularGAMP, "iterates", spoilt)
    assert result(capture).nmse_db < sound + 0.5


@pytest.mark.parametrize("setting", [{"oversampling": 4}, {"damping": 1}, {"tolerance": -1}, {"iterations": 0}])
def test_bad_settings_are_named(setting):
    with pytest.raises(um.InputError, match=next(iter(setting))):
        AngularGAMP(**setting)
