"""The judge ranks models as the true error does, and never sees what it hides."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.stats import gamma

import unfolded_mm as um
from tests.helpers import small
from unfolded_mm.checking.chance import FALSE_ALARM, agreement, chance
from unfolded_mm.checking.judge import Judge, advantage
from unfolded_mm.simulation.seeds import complex_normal

WAVEFORMS = [
    {"bits": 2},
    {"bits": None},
    {"subcarriers": 24, "pilot_length": 1},
    {"subcarriers": 24, "pilot_length": 4},
]


@pytest.mark.parametrize("changes", WAVEFORMS, ids=str)
def test_a_smaller_error_scores_higher(changes):
    judge = Judge(capture := small(4, **changes))
    error = complex_normal(np.random.default_rng(0), *capture.H.shape) * (capture.H != 0)
    scores = [judge.score(um.Estimate(capture.H + size * error, capture.s, capture.s)) for size in (0, 0.2, 0.5)]
    for better, worse in pairwise(scores):
        gain, deviation = advantage(better, worse)
        assert gain > 3 * deviation > 0


@pytest.mark.parametrize("changes", WAVEFORMS[1:], ids=str)
def test_following_the_seen_noise_earns_nothing(changes):
    """Least squares on all devices fits the seen samples best, and predicts the hidden ones worst."""
    judge = Judge(small(4, **changes | {"bits": None, "snr_db": 0}))
    oracle, seen = um.build_estimator("oracle"), judge.seen
    true = oracle(seen)
    greedy = oracle(seen.updated(s=torch.ones_like(seen.s), noise_var=seen.noise_var / 100))
    assert advantage(judge.score(true), judge.score(replace(greedy, active=true.active)))[0] > 0.05


def test_the_standard_error_is_the_monte_carlo_one():
    rng = np.random.default_rng(0)
    for shared in (0, 1):
        draws = torch.from_numpy(rng.normal(size=(400, 30, 16)) + shared * rng.normal(size=(400, 30, 1)))
        means, errors = np.array([advantage(each, torch.zeros(30, 16)) for each in draws]).T
        assert errors.mean() == pytest.approx(means.std(), rel=0.15)


def test_chance_is_exceeded_as_often_as_stated():
    assert gamma.sf(12 * chance(12, 5), 12) == pytest.approx(FALSE_ALARM / 5)
    shown = agreement(complex_normal(np.random.default_rng(0), 200, 4000) * torch.linspace(0, 1, 200)[:, None])
    assert float(shown.mean()) == pytest.approx(1, abs=0.05) and (shown > chance(1)).sum() < 15
