"""Variables whose names only resemble a key."""

import numpy as np
import pytest

import unfolded_mm as um
from tests.helpers import arrays_of, small
from tests.io.saving import assert_same, frames_last, mat
from unfolded_mm.io.keys import THIRD_KEYS

CLEAN = small(bits=2, power_control="fractional")
MAT = frames_last(arrays_of(CLEAN))
RNG = np.random.default_rng(0)


def without(*keys):
    return {key: value for key, value in MAT.items() if key not in keys}


@pytest.mark.parametrize("key", MAT)
def test_a_loose_match_is_taken_and_said(key):
    for name, values in ((key.swapcase(), {key.swapcase(): MAT[key]}), (f"run.{key}", {"run": {key: MAT[key]}})):
        capture = um.load_capture(mat(without(key) | values))
        assert_same(capture, CLEAN)
        assert capture.notes[0].startswith(f"{key} was read from {name} ")


@pytest.mark.parametrize(
    "key, value, reason",
    [
        ("g", 64, "one number"),
        ("g", np.ones(7), "shape"),
        ("g", 10 * np.log10(MAT["g"] / MAT["g"].max()), "negative"),
        ("g", MAT["D"] @ MAT["D"].conj().T, "complex"),
        ("g", np.ones((50, 50)), "diagonal"),
        ("noise_var", -10, "negative"),
        ("noise_var", np.nan, "NaN"),
        ("activity_ratio", 10, "from 0 to 1"),
        ("levels", [3, 2, 1, 0], "increasing"),
        ("dc_offset", [0.5, 0.5], "shape"),
        ("s", RNG.normal(size=(50, 3)), "0 and 1"),
        ("H", 1e-5 * MAT["H"], "mean power"),
        ("H", MAT["H"] * np.sqrt(MAT["g"] / MAT["g"][MAT["s"].any(1)].mean())[:, None], "follows g"),
        ("H", RNG.normal(size=(24, 50, 3)), "no s says"),
    ],
)
def test_an_implausible_match_is_left_out_and_said(key, value, reason):
    values = without(key, "s" if key == "H" else key)
    expected = um.load_capture(mat(values))
    for name, stray in ((key.swapcase(), {key.swapcase(): value}), (f"peer.{key}", {"peer": {key: value}})):
        capture = um.load_capture(mat(values | stray))
        assert_same(capture, expected)
        assert capture.notes[0].startswith(f"{name} was not taken as {key}: ") and reason in capture.notes[0]


def test_a_map_insists():
    capture = um.load_capture(mat(without("g") | {"G": 64}), names={"g": "G"})
    assert (capture.g == 64).all() and not capture.notes


def test_every_devices_channel_is_truth_if_s_says_who_sent():
    capture = um.load_capture(mat(without("H") | {"h": np.where(MAT["s"], MAT["H"], 1)}))
    assert_same(capture, CLEAN)


def test_an_error_names_the_loose_match_behind_it():
    with pytest.raises(um.InputError, match=r"D was read from old\.D"):
        um.load_capture(mat(without("D") | {"old": {"D": np.ones((50, 7))}}))
    capture = um.load_capture(mat(without("levels") | {"contour": {"levels": [1, 2, 3]}}))
    assert capture.notes[0].startswith("contour.levels was not taken") and (capture.cells == CLEAN.cells).all()


LATER = [*THIRD_KEYS, "antenna_gains", "dc_offset", "antenna_noise_var", "antenna_levels", "subcarrier_spacing"]


@pytest.mark.parametrize("key", LATER)
@pytest.mark.parametrize("value", [np.arange(14) * 1e-6, {"a": 1, "b": 2}], ids=["vector", "twice"])
def test_a_later_key_never_makes_an_older_workspace_unreadable(key, value):
    stray = {name: {key: np.full(5, 0.5)} for name in value} if isinstance(value, dict) else {key: value}
    assert_same(um.load_capture(mat(MAT | stray)), CLEAN)


@pytest.mark.parametrize(
    ("stray", "reason"),
    [
        ({"antenna_positions": 0.043 * np.arange(24)}, "shape"),
        ({"antenna_positions": 0.043 * np.outer(np.arange(24), [0, 1, 0]), "antenna_panel": 3}, "metres"),
        ({"symbol_times": np.arange(30.0)[::-1]}, "increasing"),
        ({"phase_compensation": 1}, "needs"),
        ({"subcarrier_spacing": 15e3}, "shape"),
    ],
)
def test_it_is_left_out_with_a_note_unless_the_user_or_a_version_mark_vouches(stray, reason):
    key, capture = next(iter(stray)), um.load_capture(path := mat(MAT | stray))
    assert_same(capture, CLEAN)
    assert any(note.startswith(f"{key} was not taken") and reason in note for note in capture.notes)
    with pytest.raises(um.InputError, match=reason):
        um.load_capture(path, names={key: key} | dict.fromkeys(list(stray)[1:], ""))
    with pytest.raises(um.InputError, match=reason if len(stray) == 1 else "antenna_panel"):
        um.load_capture(mat(MAT | stray | {"unfolded_mm_format": 3}))
    with pytest.raises(um.InputError, match=reason if key == "subcarrier_spacing" else "noise_var is negative|needs"):
        um.load_capture(mat(MAT | stray | {"noise_var": -1}))


def test_distances_are_not_pilots():
    with pytest.raises(um.InputError, match=r"D .* is missing"):
        um.load_capture(mat(without("D") | {"d": np.arange(30.0)}))
