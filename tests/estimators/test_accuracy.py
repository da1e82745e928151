"""The margins over ``oracle`` at the paper's size. docs/results.md has them on more frames."""

import pytest

import unfolded_mm as um
from tests.helpers import distance, scored, small
from unfolded_mm.estimators.score import Score
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.seeds import generator

PLAIN = {"adapt": "off", "check": False}


@pytest.mark.parametrize(
    "changes, margins, mm_errors",
    [
        ({}, (1.4, 1.9, 6.5), 0.002),
        ({"bits": 1}, (3.4, 3.6, 8.2), 0.002),
        ({"pilot_length": 40, "bits": 2}, (4.3, 4.4, 9.3), 0.003),
        ({"pilot_length": 20, "bits": 2}, (2.5, 3.8, 9.3), 0.07),
        # A device at the mast swamps the ADCs and lowers every margin, so these hold for cells with none that near.
        ({"power_control": "none", "min_distance_m": 100}, (1.0, 3.0, 5.8), 0.03),
    ],
)
def test_margins(changes, margins, mm_errors):
    captures = [um.simulate(um.Scenario(**changes), 4, seed) for seed in range(8)]
    oracle, mm, unfolded, plus = (
        sum((scored(capture, name, **({} if name == "unfolded_plus" else PLAIN)) for capture in captures), Score())
        for name in ("oracle", "mm", "unfolded", "unfolded_plus")
    )
    for result, margin in zip((mm, unfolded, plus), margins, strict=True):
        assert result.nmse_db < oracle.nmse_db - margin
    assert max(mm.fnr, mm.fpr) <= mm_errors
    assert max(plus.fnr, plus.fpr) <= 0.005


@pytest.mark.parametrize("point", range(20))
def test_unfolded_plus_is_never_far_behind_mm(point):
    rng = generator("test", point)
    capture = um.simulate(Ranges(antennas=(16, 64), devices=(50, 300)).draw(rng), 4, rng)
    assert scored(capture, "unfolded_plus").nmse_db < scored(capture, "mm").nmse_db + 0.3


def test_unfolded_plus_keeps_a_diffuse_floor():
    capture = um.simulate(um.Scenario(antennas=64, pilot_length=30, bits=4, snr_db=20, channel="rician"), 4)
    assert scored(capture, "unfolded_plus").nmse_db < scored(capture, "mm").nmse_db + 0.3


@pytest.mark.parametrize("name", ["unfolded", "unfolded_plus"])
def test_stating_a_planar_array_helps(name):
    capture = small(6, antennas=64, array_rows=8, snr_db=0)
    assert scored(capture, name).nmse_db < scored(capture.updated(array=(1, 64)), name).nmse_db - 0.2


def test_mm_over_5000_iterations():
    capture = small(1)
    long = scored(capture, "mm", iterations=5000, tolerance=0)
    assert long.nmse_db < scored(capture, "oracle").nmse_db
    assert long.misses == long.false_alarms == 0


def test_mm_follows_the_snr_to_60_db():
    assert scored(small(bits=None, snr_db=60), "mm").nmse_db < -55


def test_dropping_devices_costs_mm_nothing():
    capture = um.simulate(um.Scenario(), 4)
    assert scored(capture, "mm").nmse_db < scored(capture, "mm", prune=False).nmse_db + 0.05


@pytest.mark.parametrize(
    "settings", [{"covariance": "full"}, {"oversampling": 2}, {"grid": "angle", "oversampling": 2}]
)
def test_mm_options_work(settings):
    capture = small(bits=2)
    assert scored(capture, "mm", **settings).nmse_db < scored(capture, "oracle").nmse_db + 1


def test_compile_falls_back_when_it_cannot_work(monkeypatch):
    def broken(*arguments):
        raise RuntimeError("no compiler")

    monkeypatch.setattr("unfolded_mm.estimators.layer._compiled_update", lambda: broken)
    with pytest.warns(um.EstimationWarning, match="runs eagerly"):
        result = um.estimate(small(), "mm", compile=True)
    assert distance(result.channels, um.estimate(small(), "mm", fused=False).channels) == 0
