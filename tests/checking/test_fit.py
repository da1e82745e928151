"""What ``fit`` is, and that sound data raise no fault."""

import warnings

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, small
from unfolded_mm.checking.design import Design
from unfolded_mm.checking.diagnose import diagnose
from unfolded_mm.checking.frames import Frames
from unfolded_mm.checking.measure import measure
from unfolded_mm.checking.pursuit import search
from unfolded_mm.registry import ESTIMATORS
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.seeds import generator


def truth(capture):
    return um.Estimate(capture.H, capture.s, 2.0 * capture.s - 1)


def test_fit_is_the_residual_over_the_noise(monkeypatch):
    capture = small(5, bits=None, power_control="fractional")
    monkeypatch.setattr("unfolded_mm.checking.measure._CHUNK_ENTRIES", 4000)
    result = um.estimate(capture, "unfolded")
    left = capture.R.numpy() - result.channels.numpy() * capture.g.numpy() ** 0.5 @ capture.D.numpy()
    assert result.fit.numpy() == pytest.approx((abs(left) ** 2).mean((1, 2)) / capture.noise_var.numpy(), rel=1e-3)


@pytest.mark.parametrize("bits", [1, 2, 4, None])
def test_the_true_channels_have_a_fit_of_one(bits):
    capture = small(antennas=64, activity=0.3, bits=bits)
    assert measure(capture, truth(capture)).fit.numpy() == pytest.approx(1, abs=0.15)


def test_the_search_is_least_squares_on_the_true_devices():
    capture = small(1, bits=None, snr_db=20, channel="rayleigh", dtype=torch.complex128)
    found = search(Design.of(Frames.of(capture)), 0)
    assert sorted(found.devices) == capture.s[0].nonzero().flatten().tolist()
    _, left, *_ = np.linalg.lstsq(capture.D[found.devices].numpy().T, capture.R[0].numpy().T)
    assert found.noise == pytest.approx(left.mean() / found.freedom / 0.01)


def test_faults_are_notes_and_warnings_and_leave_the_estimate_alone():
    capture = small()
    capture = capture.updated(D=capture.D.conj().resolve_conj())
    with pytest.warns(um.EstimationWarning, match="conjugate"):
        result = um.estimate(capture, "mm")
    assert result.faults == result.notes
    assert torch.equal(result.channels, um.build_estimator("mm")(capture).channels)
    with pytest.raises(um.InputError, match="conjugate"):
        um.estimate(capture, "mm", strict=True)


def test_other_notes_are_no_faults():
    result = um.estimate(um.Capture(small().R, small().D), "unfolded", strict=True)
    assert result.notes and not result.faults


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "mm_paper"])
def test_sound_data_raise_no_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert um.estimate(small(2), name).notes == ()


@pytest.mark.parametrize("point", range(40))
def test_random_points_raise_no_fault(point):
    rng = generator(point, "fit")
    capture = um.simulate(Ranges(antennas=(16, 48), devices=(50, 300)).draw(rng), 1 + point % 3, rng)
    result = truth(capture)
    # With noise_var called a guess the causes are tested even if there is no symptom.
    for guessed in (frozenset(), frozenset({"noise_var"})):
        assert not diagnose(capture, result, measure(capture, result), guessed=guessed).faults


def test_short_binary_pilots_may_collide():
    capture = small(1, devices=1000, pilot_length=16, pilots="bpsk", activity=0.004)
    assert len(np.unique((capture.D * capture.D[:, :1]).numpy(), axis=0)) < 1000
    assert measure(capture, truth(capture)).shared is None


def test_errors_in_power_about_a_right_median_are_no_fault():
    values = arrays_of(small(8, devices=100, pilot_length=60, bits=None))
    rng = np.random.default_rng(0)
    channels = values["H"] * 10 ** (rng.normal(0, 8, 100) / 20)
    samples = values["R"] + (channels - values["H"]) @ values["D"]
    capture = um.Capture(samples, values["D"], values["g"], values["noise_var"], H=channels)
    assert not diagnose(capture, truth(capture), measure(capture, truth(capture))).faults
