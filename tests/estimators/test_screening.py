"""``mm`` drops silent devices early only where that changes nothing."""

import pytest
import torch

import unfolded_mm as um
from tests.helpers import distance
from unfolded_mm.estimators.base import pilots_of


@torch.no_grad()
def rows_a_third_through(capture):
    mm = um.build_estimator("mm")
    return [iterate.x.shape[2] for iterate in mm.iterates(mm.problem(capture, pilots_of(capture)))][17]


@pytest.mark.parametrize("changes", [{}, {"bits": 4, "snr_db": 20}, {"channel": "rayleigh", "antennas": 200}])
def test_a_plain_frame_gives_the_same_result_sooner(changes):
    capture = um.simulate(um.Scenario(**changes), 2)
    early, late = (um.estimate(capture, "mm", screen=flag, adapt="off") for flag in (True, False))
    assert rows_a_third_through(capture) < 40
    assert torch.equal(early.active, late.active) and (early.llr[~early.active] < -10).all()
    assert um.score(early, capture).nmse_db == pytest.approx(um.score(late, capture).nmse_db, abs=0.02)


@pytest.mark.parametrize("changes", [{"bits": 1}, {"power_control": "none"}, {"antennas": 16}, {"activity": 0.3}])
def test_weak_devices_few_antennas_and_crowds_are_left_alone(changes):
    capture = um.simulate(um.Scenario(**changes), 2)
    early, late = (um.build_estimator("mm", screen=flag)(capture) for flag in (True, False))
    assert distance(early.channels, late.channels) < 1e-6 and rows_a_third_through(capture) == 200
