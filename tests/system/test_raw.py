"""Samples whose sign bit was lost, that clip, or whose rows are copies."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, distance, small

CLEAN = small(bits=None)
PARTS = torch.view_as_real(CLEAN.R / (CLEAN.R.abs().square().mean() / 2).sqrt()).double().numpy()


def counts(bits, full_scale):
    """Signed, with the rails at so many standard deviations."""
    half = 2 ** (bits - 1)
    return np.floor(PARTS * half / full_scale).clip(-half, half - 1)


def read(parts, **keys):
    return um.Capture(parts @ [1, 1j], CLEAN.D, **keys)


@pytest.mark.parametrize(("bits", "full_scale"), [(2, 2), (3, 2.3), (4, 1.2), (8, 20), (16, 6), (32, 9)])
def test_twos_complement_gets_its_sign_back(bits, full_scale):
    capture = read((signed := counts(bits, full_scale)) % 2**bits)
    assert np.array_equal(capture.R.numpy(), signed @ [1, 1j]) and f"{bits}-bit two's" in capture.notes[0]


@pytest.mark.parametrize("keys", [{"levels": np.arange(8)}, {"levels": np.arange(-4, 4)}, {"thresholds": np.r_[-3:4]}])
def test_twos_complement_with_a_stated_quantiser(keys):
    signed = counts(3, 2.3)
    assert np.array_equal(read(signed % 8, **keys).cells.permute(0, 3, 2, 1), signed + 4)


@pytest.mark.parametrize(("bits", "full_scale"), [(1, 1), (2, 2), (2, 0.5), (3, 0.3), (3, 2.3), (12, 1), (12, 9)])
@pytest.mark.parametrize("first", [0, 1])
def test_offset_binary_stays_even_if_it_saturates(bits, full_scale, first):
    unsigned = counts(bits, full_scale) + 2 ** (bits - 1) + first
    assert np.array_equal(read(unsigned).R.numpy(), unsigned @ [1, 1j])


@pytest.mark.parametrize("bits", [24, 32])
def test_wide_offset_binary_is_centred(bits):
    assert np.array_equal(read((signed := counts(bits, 900)) + 2 ** (bits - 1)).R.numpy(), signed @ [1, 1j])


@pytest.mark.parametrize(("bits", "unit"), [(12, 1), (12, 2**-11), (40, 2**-39)])
def test_rails_do_what_stated_thresholds_would(bits, unit):
    def estimate(bits, unit, **table):
        scale = float(2 ** (bits - 1) * unit / 1.5) ** 2 / float(CLEAN.R.abs().square().mean() / 2)
        capture = read(unit * counts(bits, 1.5), g=CLEAN.g * scale, noise_var=0.1 * scale, **table)
        return um.estimate(capture, "hygamp", adapt="off", check=False)

    found, stated = estimate(bits, unit), estimate(12, 1, thresholds=np.r_[-2048:2047] + 0.5, levels=np.r_[-2048:2048])
    assert distance(found.channels, stated.channels) < 2e-3 and "R clips at" in found.notes[0]
    um.save_capture("c.npz", capture := read(unit * counts(bits, 1.5)))
    assert torch.equal(um.load_capture("c.npz").cells, capture.cells)


def test_counts_that_do_not_clip_stay_unquantised():
    assert read(counts(12, 8)).quantiser is read(np.tile(counts(12, 8), (9, 1, 1, 1))).quantiser is None


@pytest.mark.parametrize("bits", [None, 1, 3])
def test_rows_that_repeat_others_are_a_fault(bits):
    arrays = arrays_of(small(bits=bits))
    arrays["R"][:, 20:] = arrays["R"][:, 4:8]
    fault = um.estimate(um.Capture(**arrays), "oracle", adapt="off").faults[0]
    assert "antenna 20 holds the samples of antenna 4, and 4 of the 24" in fault


def test_dead_antennas_and_the_signs_of_one_device_are_no_copies():
    dead = CLEAN.R * (torch.arange(24) > 3)[:, None]
    signal = np.exp(0.3j * np.arange(64))[:, None] * np.tile(CLEAN.D[0].numpy(), 3)
    signs = np.sign(signal.real) + 1j * np.sign(signal.imag)
    assert not um.Capture(dead, CLEAN.D).faults and not um.Capture(signs, CLEAN.D.repeat(1, 3)).faults
