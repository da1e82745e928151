"""Files that the release with format version 3 wrote, and what its shipped weights gave."""

from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import RING, arrays_of, distance, small

HERE = Path(__file__).parent
PLUS = HERE / "shipped_3/unfolded_plus.safetensors"
RESULT_FIELDS = {"H_hat": "channels", "s_hat": "active"}


def stored(name):
    """The file's variables, as numpy alone reads them."""
    return {key: value for key, value in np.load(HERE / f"{name}.npz").items() if key != "unfolded_mm_format"}


def assert_holds(capture, name):
    loaded = arrays_of(capture) | {"array_shape": capture.array}
    for key, value in stored(name).items():
        assert np.shape(loaded[key]) == value.shape and np.allclose(loaded[key], value, rtol=1e-6, atol=0), key


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", ["capture_3_panels", "capture_3_delays"])
def test_captures_open_whole(name, suffix):
    assert_holds(um.load_capture(HERE / f"{name}.{suffix}"), name)


def test_a_recording_holds_the_frames_that_it_was_written_from():
    files = [HERE / f"capture_3_recording.{suffix}" for suffix in ("sigmf-meta", "mat")]
    assert_holds(um.load_capture(files), "capture_2_simulated")


def test_a_seed_gives_the_same_frames():
    scenario = um.Scenario(antennas=8, devices=12, pilot_length=3, activity=0.2, bits=2, subcarriers=12, fft_size=16)
    capture, released = um.simulate(scenario, 2, 1), stored("capture_2_simulated")
    assert all(distance(getattr(capture, key), torch.from_numpy(released[key])) < 1e-4 for key in "RDH")


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_results_open_whole(suffix):
    result = um.load_estimate(HERE / f"result_2.{suffix}")
    for key, value in stored("result_2").items():
        assert np.array_equal(getattr(result, RESULT_FIELDS.get(key, key)), value), key


def assert_same_numbers(capture, weights, output):
    result = um.estimate(um.load_capture(HERE / f"{capture}.npz"), weights=HERE / weights, adapt="off")
    released = um.load_estimate(HERE / f"{output}.npz")
    assert distance(result.channels, released.channels) < 1e-4 and distance(result.llr, released.llr) < 1e-3
    assert torch.equal(result.active, released.active)


@pytest.mark.parametrize("kind", ["unfolded", "unfolded_plus"])
@pytest.mark.parametrize(
    "capture, ending", [("capture_1", ""), ("capture_3_lattice", "_lattice"), ("capture_2_simulated", "_ofdm")]
)
def test_weights_give_the_same_numbers_on_the_paths_that_they_were_trained_on(kind, capture, ending):
    assert_same_numbers(capture, f"shipped_3/{kind}.safetensors", f"shipped_3/{kind}{ending}")


def test_a_checkpoint_gives_the_same_numbers():
    assert_same_numbers("capture_1", "checkpoint_1.ckpt", "checkpoint_1")


@pytest.mark.parametrize(
    "changes, adapt, released_db",
    [
        ({"antenna_positions": RING}, "off", -23.97),
        ({"pilots": 2**0.5 * (np.random.default_rng(0).random((50, 30)) < 0.5) + 0j}, "off", -23.40),
        ({"phase_error_deg": "random", "dc_offset_db": -10, "receiver_known": True}, "off", -24.55),
        ({"phase_error_deg": "random", "dc_offset_db": -10}, "auto", -23.94),
    ],
    ids=["a ring", "the exact step", "stated corrections", "found corrections"],
)
def test_weights_keep_their_accuracy_on_other_paths(changes, adapt, released_db):
    capture = small(4, **changes)
    assert um.score(um.estimate(capture, weights=PLUS, adapt=adapt), capture).nmse_db < released_db + 0.5


def test_weights_keep_their_site():
    capture = um.load_capture(HERE / "capture_1_site.npz")
    result = um.estimate(capture, weights=HERE / "weights_3_site.safetensors", adapt="off")
    assert um.score(result, capture).nmse_db < -15  # the release gave -15.5 dB, and -9.1 without the site
