"""Defects of a receiver that interferers or a site could imitate are named, and no correction is claimed for them."""

import re

import numpy as np
import pytest

import unfolded_mm as um
from tests.helpers import arrays_of

POINT = {"antennas": 32, "devices": 60, "pilot_length": 40}
OFDM = {"devices": 24, "pilot_length": 8, "subcarriers": 12}


def fault_of(capture):
    result = um.estimate(capture)
    assert not any(re.match("found|learned", note) for note in result.notes)
    (fault,) = result.faults
    return fault


def spoilt(spoil, bits=None, **changes):
    """``spoil`` acts ahead of the ADC."""
    sound = um.simulate(um.Scenario(**POINT | changes, bits=None), 4, 11)
    samples = sound.R.clone()
    spoil(samples)
    keys = {key: getattr(sound, key) for key in ("D", "g", "noise_var", "subcarrier_spacing")}
    if bits is None:
        return um.Capture(samples, **keys)
    adc = um.Quantiser.lloyd_max(bits).scaled((samples.abs().square().flatten(1).mean(1) / 2).sqrt())
    return um.Capture(adc(samples), thresholds=adc.thresholds, levels=adc.levels, **keys)


@pytest.mark.parametrize(("changes", "symbol"), [({}, 20), ({"bits": 4}, 9), (OFDM, 3)], ids=str)
def test_a_gain_step(changes, symbol):
    fault = fault_of(spoilt(lambda R: R[:, :, symbol:].mul_(0.5 * np.exp(0.3j)), **changes))
    db, degrees, place = map(
        float, re.match(r"R's gain steps by (\S+) dB and (\S+) degrees at symbol (\d+)", fault).groups()
    )
    assert (db, degrees, place) == (pytest.approx(-6, abs=1), pytest.approx(17, abs=3), symbol)


@pytest.mark.parametrize("bits", [None, 3])
def test_i_and_q_swapped_on_two_antennas(bits):
    fault = fault_of(spoilt(lambda R: R[:, 8:10].copy_(1j * R[:, 8:10].conj()), bits))
    assert fault.startswith("the samples of antennas 8, 9 have I and Q swapped")


def test_one_radio_a_sample_late():
    assert "antennas 0, 1, 2, 3 are a sample late" in fault_of(spoilt(lambda R: R[:, :4].copy_(R[:, :4].roll(1, 2))))


@pytest.mark.parametrize("shift", [1, -1])
def test_channels_that_slip_in_some_frames(shift):
    fault = fault_of(spoilt(lambda R: R[2:, :, 25:].copy_(R[2:, :, 25:].roll(shift, 1))))
    assert "slip by one antenna at symbol 25, as in frames 2, 3" in fault


@pytest.mark.parametrize("shape", [(4, 8), (1, 32)])
def test_a_wrong_port_table(shape):
    row, column = np.indices(shape).reshape(2, -1)
    places, ports = np.stack((0 * row, column, row), 1) / 2, np.random.default_rng(1).permutation(32)
    capture = um.simulate(um.Scenario(**POINT, antenna_positions=places[ports]), 6, 11)
    assert not um.estimate(capture).faults
    wrong = um.Capture(**arrays_of(capture) | {"antenna_positions": places[ports.argsort()]})
    assert fault_of(wrong).startswith("antenna_positions does not fit")


def test_a_correction_that_leaves_a_bad_fit_is_no_success():
    capture = um.simulate(um.Scenario(**POINT, bits=None, dc_offset_db=-5, interferers=3), 4, 11)
    result = um.estimate(capture, adapt="dc")
    assert "unexplained" in result.faults[0] and result.notes[0].startswith("could not fully correct DC offsets")
