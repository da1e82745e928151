"""Whole numbers in R: counts of a fixed-gain ADC, and codes under gain control."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import distance, small
from unfolded_mm.system.adc import read_adc
from unfolded_mm.system.planes import to_planes

LOADS = [small(1, bits=None, activity=activity) for activity in (0.03, 0.1, 0.3)]
Y, SCENE = torch.cat([frame.R for frame in LOADS]), LOADS[0]
POWER = Y.abs().square().mean((1, 2)).double()
# The gain, the ADC on the amplified Y, and what is added to its output.
ADCS = {
    "signed": (8, torch.round, 0),
    "offset binary": (8, torch.round, 128),
    "clipped": (1.5, lambda y: y.round().clamp(-8, 7), 0),
    "mid-rise": (0.7, lambda y: y.floor().clamp(-4, 3) + 0.5, 0),
    "truncated": (0.7, lambda y: y.floor().clamp(-4, 3) + 0.5, -0.5),
    "unsigned mid-rise": (0.7, lambda y: y.floor().clamp(-4, 3) + 0.5, 3.5),
    "left-justified": (24, lambda y: 16 * (y / 16).round(), 0),
    "12 bits, offset binary": (200, torch.round, 2048),
}


def digitised(adc, signal):
    return torch.complex(adc(signal.real), adc(signal.imag))


@pytest.mark.parametrize("frames", [slice(3), slice(1)])
@pytest.mark.parametrize("name", ADCS)
def test_counts_do_as_well_as_the_same_samples_in_other_units(name, frames):
    gain, adc, offset = ADCS[name]
    counts, unit = digitised(adc, gain * Y[frames]), 1 / 2047
    capture = um.Capture(counts + offset * (1 + 1j), SCENE.D, SCENE.g * gain**2, 0.1 * gain**2)
    scaled = um.Capture(counts * unit, SCENE.D, SCENE.g * (gain * unit) ** 2, 0.1 * (gain * unit) ** 2)
    assert "of a fixed gain" in capture.notes[0]
    assert distance(um.estimate(capture, "mm").channels, um.estimate(scaled, "mm").channels) < 0.02


@pytest.mark.parametrize("noise_var", [None, 6.4])
def test_counts_with_no_gains_are_the_unit_of_y(noise_var):
    capture = um.Capture(digitised(torch.round, 8 * Y), SCENE.D, noise_var=noise_var)
    assert torch.allclose(capture.input_power, 64 * POWER, rtol=0.02)


def test_counts_take_their_step_from_a_power_in_other_units():
    samples = to_planes(digitised(torch.round, 3 * Y).mT)
    for power, stated in [(POWER, ["input_power"]), (POWER.mean().expand(3), ["g"])]:
        reading = read_adc(samples, None, None, 1e-6 * power, stated)
        assert "scaled to" in reading.notes[0]
        assert np.allclose(reading.quantiser.thresholds.diff().amin(1), 1e-3 / 3, rtol=0.02)
    alone = read_adc(samples[2:], None, None, POWER[2:], ["input_power"])
    assert float(alone.quantiser.thresholds.diff().min()) == pytest.approx(1 / 3, rel=0.02)


@pytest.mark.parametrize("bits", [2, 3, 4])
@pytest.mark.parametrize("measured", [True, False])
def test_codes_under_gain_control_stay_codes(bits, measured):
    clean = small(4, bits=bits, antennas=64, devices=100)
    codes, top = torch.complex(*clean.cells.mT.float().unbind(1)), 2**bits - 1
    for labels in (codes, codes + 1 + 1j, codes - (top + 1) * (0.5 + 0.5j), 2 * codes - top * (1 + 1j)):
        capture = um.Capture(labels, clean.D, clean.g, 0.1, input_power=clean.input_power if measured else None)
        assert "codes under gain control" in capture.notes[0]
        assert not measured or distance(capture.thresholds, clean.thresholds) < 0.05


@pytest.mark.parametrize("first", [0, 1, -16, -15.5])
@pytest.mark.parametrize("given", ["thresholds", "levels"])
def test_counts_that_reach_neither_end_of_a_stated_quantiser(first, given):
    cells, levels = digitised(torch.floor, Y) + 16 + 16j, 0.3 * (torch.arange(32.0) - 15.5)
    table = levels if given == "levels" else 0.3 * (torch.arange(31.0) - 15)
    capture = um.Capture(cells + first * (1 + 1j), SCENE.D, **{given: table})
    assert torch.equal(capture.cells.float(), to_planes(cells.mT))


def test_counts_in_the_middle_of_their_stated_cells():
    counts, thresholds = digitised(torch.round, Y), torch.arange(-14.5, 16)  # levels from -15 to 16
    capture = um.Capture(counts, SCENE.D, thresholds=thresholds)
    assert torch.equal(capture.cells.float(), to_planes(counts.mT) + 15)
