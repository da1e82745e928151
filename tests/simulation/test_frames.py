import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import small
from unfolded_mm.simulation.path_loss import path_gain
from unfolded_mm.simulation.pilots import PILOTS
from unfolded_mm.simulation.ranges import SPANS, Ranges
from unfolded_mm.simulation.seeds import generator


@pytest.mark.parametrize("reference", ["device", "total"])
@pytest.mark.parametrize("snr_db, power_control", [(-30, "full"), (10, "fractional"), (60, "full")])
def test_measured_snr_is_the_requested_one(reference, snr_db, power_control):
    capture = small(400, bits=None, snr_db=snr_db, snr_reference=reference, power_control=power_control, activity=0.3)
    signal = capture.H @ (capture.g.sqrt()[:, None] * capture.D).cfloat()
    ratio = signal.abs().square().mean() / (capture.R - signal).abs().square().mean()
    assert 10 * np.log10(float(ratio) / (0.3 * 50 if reference == "device" else 1)) == pytest.approx(snr_db, abs=0.2)
    assert not capture.H.mT[~capture.s].any()


def test_power_control_sets_the_spread_of_gains():
    assert path_gain(np.array([1000.0, 100.0])) == pytest.approx([10**-12.81, 10**-9.14], rel=1e-9, abs=0)
    none, half, full = (small(1, devices=5000, power_control=kind).g.log10() for kind in ("none", "fractional", "full"))
    assert 48 < 10 * (none.max() - none.min()) < 53.5
    assert float(half.std() / none.std()) == pytest.approx(0.5)
    assert not full.any()


@pytest.mark.parametrize("kind", PILOTS)
def test_pilots_have_unit_power(kind):
    assert np.allclose(np.mean(np.abs(PILOTS[kind](generator(0), 40, 20)) ** 2, axis=1), 1)


def test_zadoff_chu_correlations():
    pilots = PILOTS["zadoff_chu"](generator(0), 26, 13)
    gram = np.abs(pilots @ pilots.conj().T)
    assert np.allclose(gram[:13, :13], 13 * np.eye(13))
    assert np.allclose(gram[:13, 13:], 13**0.5)


def test_given_pilots_and_quantiser_are_used():
    pilots = np.random.default_rng(0).normal(size=(50, 30))
    capture = small(pilots=pilots, quantiser="custom", thresholds=[-1, 0.5], levels=[-2, 0, 1])
    assert np.allclose(capture.D.numpy(), pilots, atol=1e-6)
    assert torch.allclose(capture.thresholds, torch.tensor([-1, 0.5]) * (capture.input_power[:, None] / 2).sqrt())


def test_fixed_gain_uses_the_expected_power():
    capture = small(bits=2, gain_control="fixed")
    assert capture.thresholds[:, 2].tolist() == pytest.approx([0.9816 * (5.1 / 2) ** 0.5] * 3, rel=1e-3)


def test_seeds():
    assert torch.equal(small(seed=0).R, small(seed=0).R)
    assert not torch.equal(small(seed=0).s, small(seed=2**32).s)
    assert torch.equal(small(bits=1, snr_db=0).H, small().H)


def test_drawn_scenarios_stay_in_their_ranges():
    ranges, rng = Ranges(planar=0.5), generator(0)
    for scenario in (ranges.draw(rng) for _ in range(200)):
        assert all(getattr(ranges, name)[0] <= getattr(scenario, name) <= getattr(ranges, name)[1] for name in SPANS)


@pytest.mark.parametrize(
    "changes", [{"bits": 9}, {"antennas": 0}, {"activity": 2}, {"channel": "moon"}, {"clip": 1}, {"devices": 10**9}]
)
def test_bad_scenarios_name_the_key(changes):
    with pytest.raises(um.InputError, match=next(iter(changes))):
        um.Scenario(**changes)


def test_a_huge_request_is_refused_before_allocating():
    with pytest.raises(um.InputError, match="over the limit"):
        um.simulate(um.Scenario(), 10**6)
