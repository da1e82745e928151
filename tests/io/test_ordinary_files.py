"""Files as people write them, with axes left out, other spellings, and parts in two variables."""

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import unfolded_mm as um
from tests.helpers import arrays_of, small
from unfolded_mm.io.channels import ChannelFile

OFDM = {"subcarriers": 12, "fft_size": 16}


def each_way(arrays):
    np.savez("c.npz", **arrays)
    framed = ("R", "H", "s", "thresholds", "levels")
    savemat("c.mat", {key: np.moveaxis(value, 0, -1) if key in framed else value for key, value in arrays.items()})
    return um.Capture(**arrays), um.load_capture("c.npz"), um.load_capture("c.mat")


@pytest.mark.parametrize(
    ("scenario", "shortened"),
    [
        (OFDM | {"pilot_length": 5, "same_pilots": True}, {"D": np.s_[..., 0]}),
        (OFDM | {"pilot_length": 1}, {"D": np.s_[:, 0], "R": np.s_[:, :, 0]}),
        (OFDM | {"pilot_length": 1}, {"D": np.s_[:, 0]}),
        (OFDM | {"pilot_length": 1}, {"R": np.s_[:, :, 0]}),
        ({"pilot_length": 1}, {"D": np.s_[:, 0], "R": np.s_[..., 0]}),
    ],
)
def test_axes_that_were_left_out(scenario, shortened):
    arrays = arrays_of(capture := small(**scenario))
    for read in each_way(arrays | {key: arrays[key][index] for key, index in shortened.items()}):
        assert all(torch.equal(getattr(read, key), getattr(capture, key)) for key in "RDH")


def test_one_offset_for_all_antennas_and_the_american_spelling():
    arrays = arrays_of(capture := small(fine_antennas=3))
    arrays["unquantized"] = arrays.pop("unquantised")
    for read in each_way(arrays | {"dc_offset": 0.25 - 0.5j}):
        assert read.dc_offset.tolist() == [0.25 - 0.5j] * 24 and torch.equal(read.unquantised, capture.unquantised)
    with pytest.raises(um.InputError, match="both given"):
        um.Capture(capture.R, capture.D, unquantised=False, unquantized=True)


def test_padding_with_nan_is_told_to_use_inf():
    arrays = arrays_of(small(fine_antennas=3, fine_bits=4))
    arrays["antenna_thresholds"][np.isinf(arrays["antenna_thresholds"])] = np.nan
    with pytest.raises(um.InputError, match=r"antenna_thresholds holds NaN.*\+inf"):
        um.Capture(**arrays)


@pytest.mark.parametrize(("real", "imag", "key"), [("H_re", "H_im", None), ("Hr", "Hi", None), ("b", "a", "b,a")])
def test_channels_in_two_parts_with_rows_of_nan(real, imag, key):
    channels = np.random.default_rng(0).normal(size=(60, 8, 2)) @ [1, 1j]
    np.save("whole.npy", channels[3:])
    channels[:3, 2] = np.nan
    np.savez("parts.npz", **{imag: channels.imag, real: channels.real})
    with pytest.warns(um.EstimationWarning, match="57 channel vectors.*3 with NaN"):
        read = ChannelFile(path="parts.npz", key=key).load()
    assert torch.equal(read["train"].vectors, ChannelFile(path="whole.npy").load()["train"].vectors)


@pytest.mark.parametrize("layout", ["quadriga", "downlink", "vectors", "parts"])
def test_channels_with_a_group_for_each_link(layout):
    rng = np.random.default_rng(0)
    channels = rng.normal(size=(20, 32, 2)) @ [1, 1j]
    with h5py.File("links.h5", "w") as file:
        for link, vector in enumerate(channels):
            group = file.create_group(f"channel_{link + 10}")
            group["rx_position"] = np.zeros((1, 3))
            if layout == "vectors":
                group["h"] = vector
            elif layout == "parts":
                group["h_re"], group["h_im"] = vector.real, vector.imag
            else:  # [paths, transmit, receive antennas], with as many paths as the link has
                paths = rng.normal(size=(2 + link % 3, 1, 32))
                paths = paths - paths.mean(0) + vector / len(paths)
                paths = paths.swapaxes(1, 2) if layout == "downlink" else paths
                group = group.create_group("Snap_0") if layout == "downlink" else group  # as with several snapshots
                group["coeff_re"], group["coeff_im"], group["delay"] = paths.real, paths.imag, np.zeros(paths.shape)
                file.require_dataset("ChannelDims", 4, "u4")
    np.save("whole.npy", channels)
    read = ChannelFile(path="links.h5", key="h" if layout == "vectors" else None if layout != "parts" else "h_re,h_im")
    whole = ChannelFile(path="whole.npy", antenna_axis=1)
    assert torch.allclose(read.load()["train"].vectors, whole.load()["train"].vectors, atol=1e-6)
