"""What ``fit`` is, and that sound data raise no fault."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, diagnosed, measure, small
from unfolded_mm.checking.refit import Refit
from unfolded_mm.registry import ESTIMATORS
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.seeds import generator


def truth(capture):
    return um.Estimate(capture.H, capture.s, 2.0 * capture.s - 1)


def test_fit_is_the_residual_over_the_noise(monkeypatch):
    capture = small(5, bits=None, power_control="fractional")
    monkeypatch.setattr("unfolded_mm.estimators.base._CHUNK_ENTRIES", 4000)
    result = um.estimate(capture, "unfolded")
    left = capture.R.numpy() - result.channels.numpy() * capture.g.numpy() ** 0.5 @ capture.D.numpy()
    assert result.fit.numpy() == pytest.approx((abs(left) ** 2).mean((1, 2)) / capture.noise_var.numpy(), rel=1e-3)


@pytest.mark.parametrize("bits", [1, 2, 4, None])
def test_the_true_channels_have_a_fit_of_one(bits):
    capture = small(antennas=64, activity=0.3, bits=bits)
    assert measure(capture, truth(capture)).fit.numpy() == pytest.approx(1, abs=0.15)


def test_the_search_is_least_squares_on_the_true_devices():
    capture = small(1, bits=None, snr_db=20, channel="rayleigh", dtype=torch.complex128)
    found = Refit(capture)
    devices = found.taken[found.shares > 0]
    assert sorted(devices.tolist()) == capture.s[0].nonzero().flatten().tolist()
    _, left, *_ = np.linalg.lstsq(capture.D[devices].numpy().T, capture.R[0].numpy().T)
    assert float(found.noise) == pytest.approx(left.mean() / int(found.freedom) / 0.01)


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
        assert not diagnosed(capture, result, measure(capture, result), guessed=guessed).faults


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
    assert not diagnosed(capture, truth(capture), measure(capture, truth(capture))).faults


@pytest.mark.parametrize(
    "changes",
    [
        {"phase_error_deg": "random", "gain_error_db": 2, "dead_antennas": 3, "dc_offset_db": -8},
        {"noise_spread_db": 4, "bits": None},
        {"fine_antennas": 4, "bits": 2},
        {"fine_antennas": 4, "fine_bits": 5, "bits": 1},
    ],
    ids=str,
)
def test_a_stated_receiver_is_part_of_the_model(changes):
    capture = small(antennas=48, pilot_length=48, activity=0.2, receiver_known=True, **changes)
    result = truth(capture)
    measured = measure(capture, result)
    assert measured.fit.numpy() == pytest.approx(1, abs=0.15)
    assert not diagnosed(capture, result, measured, guessed=frozenset({"noise_var"})).faults
    louder = capture.updated(g=10 * capture.g)
    (fault,) = diagnosed(louder, result, measure(louder, result)).faults
    assert "dB below what g and D predict" in fault


def test_pilots_and_gains_that_change_between_frames():
    parts = [small(1, seed, bits=None, power_control="fractional") for seed in range(3)]
    R, H = (torch.cat([getattr(part, key) for part in parts]) for key in "RH")
    D, g = (torch.stack([getattr(part, key) for part in parts]) for key in "Dg")
    capture = um.Capture(R, D, g, parts[0].noise_var, H=H)
    assert measure(capture, truth(capture)).fit.numpy() == pytest.approx(1, abs=0.15)
    D[2, 7] = D[2, 4]
    assert "devices 4 and 7" in measure(capture.updated(D=D), truth(capture)).shared


@pytest.mark.parametrize("changes", [{}, {"fft_size": 32, "bits": None}, {"frequency_domain": True}], ids=str)
def test_ofdm(changes):
    capture = small(2, pilot_length=4, subcarriers=24, **changes)
    assert measure(capture, truth(capture)).fit.numpy() == pytest.approx(1, abs=0.15)
    assert not um.estimate(capture, "mm").faults

    def fault(**wrong):
        wrong = um.Capture(**arrays_of(capture) | capture_keys | wrong)
        (only,) = diagnosed(wrong, truth(capture), measure(wrong, truth(capture))).faults
        return only

    capture_keys = {key: getattr(capture, key) for key in ("subcarrier_spacing", "subcarriers", "frequency_domain")}
    assert fault(D=capture.D.conj()).endswith("conjugate D")
    assert fault(R=capture.R.conj()).endswith("mend R")
    assert "fftshift" in fault(D=capture.D.roll(12, -1))
    assert "unit norm" in fault(D=capture.D / capture.D[0].norm())


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 30, 8), (8, 1, 8), (8, 30, 1), (8, 30, 2), (2, 3, 3)], ids=str)
@pytest.mark.parametrize("bits", [1, 3, None])
@pytest.mark.parametrize("activity", [0.0, 0.5])
def test_tiny_and_empty_captures_are_examined_without_error(sizes, bits, activity):
    antennas, devices, pilot_length = sizes
    capture = small(2, antennas=antennas, devices=devices, pilot_length=pilot_length, bits=bits, activity=activity)
    measured = measure(capture, truth(capture))
    assert measured.fit.isfinite().all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not diagnosed(capture, truth(capture), replace(measured, symptoms=frozenset({"noise"}))).faults
