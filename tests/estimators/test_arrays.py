"""Stated arrays: their keys, their prior, and what the simulator draws on them."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import RING, arrays_of, distance, scored, small

LINE = np.outer(np.arange(24) / 2, [0, 1, 0])
ARRAYS = {
    "ring": {"antenna_positions": RING},
    "polarised": {"antenna_positions": LINE[:12].repeat(2, 0), "antenna_polarisation": np.arange(24) % 2},
    "panels": {"antenna_positions": np.tile(LINE[:8], (3, 1)), "antenna_panel": np.arange(24) // 8},
}
KEYS = ("antenna_positions", "antenna_polarisation", "antenna_panel", "panel_gains")


def unstated(capture):
    return um.Capture(**{key: value for key, value in arrays_of(capture).items() if key not in KEYS})


@pytest.mark.parametrize("array", ["ring", "polarised"])
def test_dead_antennas_are_found_and_cost_little(array):
    whole, capture = (small(6, **ARRAYS[array], dead_antennas=dead) for dead in (0, 2))
    result = um.estimate(capture, strict=True)
    assert (result.antenna_gains == 0).sum() == 2 and um.score(result, capture).nmse_db < scored(
        whole, None
    ).nmse_db + 1


@pytest.mark.parametrize("array", ARRAYS)
def test_stating_the_array_helps(array):
    capture = small(4, bits=2, **ARRAYS[array])
    result = um.estimate(capture)
    assert not result.notes and torch.equal(result.active, capture.s)
    nmse = um.score(result, capture).nmse_db
    assert scored(capture, "genie").nmse_db < nmse < scored(unstated(capture), "unfolded_plus").nmse_db - 0.3


def test_ofdm_on_a_stated_array():
    capture = small(2, pilot_length=4, subcarriers=12, **ARRAYS["polarised"])
    assert scored(capture, "unfolded_plus").nmse_db < scored(capture, "oracle").nmse_db - 2


def test_a_stated_array_is_corrected_too():
    point = {"bits": 3, **ARRAYS["polarised"]}
    faulty = small(12, phase_error_deg=15, dc_offset_db=-10, **point)
    assert scored(faulty, "unfolded_plus").nmse_db < scored(small(12, **point), "unfolded_plus").nmse_db + 1.5


def test_a_shuffled_line_gives_the_result_of_the_line():
    capture, order = small(), np.random.default_rng(0).permutation(24)
    values = arrays_of(capture)
    shuffled = um.Capture(**values | {key: values[key][:, order] for key in "RH"}, antenna_positions=LINE[order])
    assert distance(um.estimate(shuffled).channels, um.estimate(capture).channels[:, order]) < 1e-4


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_the_keys_survive_a_file(ending):
    capture = small(**ARRAYS["panels"])
    um.save_capture(f"capture.{ending}", capture)
    before, after = arrays_of(capture), arrays_of(um.load_capture(f"capture.{ending}"))
    assert all(np.allclose(before[key], after[key]) for key in ("antenna_positions", "antenna_panel", "panel_gains"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"antenna_positions": LINE * 0.086}, "antenna_positions.*looks like metres"),
        ({"antenna_positions": LINE[:, :2]}, "antenna_positions has shape"),
        ({"antenna_positions": LINE * 0}, "different labels"),
        ({"antenna_polarisation": [0, 1]}, "antenna_polarisation has shape"),
        ({"antenna_panel": np.arange(24) / 7}, "antenna_panel holds values that are not whole"),
        ({**ARRAYS["panels"], "panel_gains": np.ones((2, 50))}, "panel_gains has shape"),
        ({**ARRAYS["panels"], "panel_gains": -np.ones((3, 50))}, "not in dB"),
    ],
)
def test_a_wrong_key_is_named(keys, words):
    with pytest.raises(um.InputError, match=words):
        um.Capture(**arrays_of(small(1)) | keys)
