import numpy as np
import pytest
import torch

import unfolded_mm as um
from unfolded_mm.simulation.near_field import spherical_waves
from unfolded_mm.simulation.ranges import Ranges


@pytest.mark.parametrize("distance", [300.0, 1e8])
def test_a_spherical_wave_has_fresnels_phase(distance):
    angle, along = 0.4, (np.arange(32) - 15.5) / 2
    wave = spherical_waves(distance * np.array([np.sin(angle), 0, np.cos(angle)]), (1, 32)).numpy()
    expected = np.exp(-2j * np.pi * (along * np.sin(angle) + (along * np.cos(angle)) ** 2 / (2 * distance)))
    assert abs(np.vdot(expected, wave)) / 32 > 0.9999


@pytest.mark.parametrize("subcarriers", [None, 12])
@pytest.mark.parametrize("channel", ["near_field", "shared_angles"])
def test_channels_have_unit_power(channel, subcarriers):
    scenario = um.Scenario(
        antennas=16, array_rows=2, devices=20, pilot_length=4, activity=1, channel=channel, subcarriers=subcarriers
    )
    power = np.mean([um.simulate(scenario, 1, seed).H.abs().square().mean() for seed in range(60)])
    assert power == pytest.approx(1, abs=0.15)


def test_shared_angles_make_channels_more_parallel_than_scm():
    def likeness(channel):
        scenario = um.Scenario(antennas=64, devices=30, pilot_length=4, activity=1, channel=channel)
        units = [torch.nn.functional.normalize(um.simulate(scenario, 1, seed).H[0], dim=0) for seed in range(10)]
        return np.mean([(unit.mH @ unit).abs().square().mean() - 1 / 30 for unit in units])

    assert likeness("shared_angles") > 5 * likeness("urban_macro_8")


def test_ranges_keep_the_load_within_its_span():
    rng, ranges = np.random.default_rng(0), Ranges(load=(0.5, 1), power_errors=0.5)
    points = [ranges.draw(rng) for _ in range(40)]
    assert all(0.5 <= point.activity * point.devices / point.pilot_length <= 1 for point in points)
    assert 10 < sum(point.power_error_db > 0 for point in points) < 30
