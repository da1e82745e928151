"""The keys of real receivers and of OFDM in capture files, and what results have gained."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import unfolded_mm as um
from tests.helpers import ROOT, arrays_of, small
from tests.io.saving import assert_same, frames_last, mat, npz, save_hdf5


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def receiver(frames=3, antennas=6, devices=5, length=7, levels=4):
    """Every key of a real receiver. Antenna 0 is unquantised, and the last has 1 bit."""
    rng = np.random.default_rng(0)
    table = np.sort(rng.normal(size=(frames, antennas, levels)))
    table[:, -1, 2:] = np.inf
    picks = np.take_along_axis(table, rng.integers(2, size=(frames, antennas, 2 * length)), 2)
    return um.Capture(
        picks[..., :length] + 1j * picks[..., length:],
        normal(rng, frames, devices, length),
        rng.random((frames, devices)) if frames > 1 else rng.random(devices),
        input_power=1 + rng.random(frames),
        antenna_gains=normal(rng, antennas),
        dc_offset=normal(rng, antennas),
        antenna_noise_var=rng.random(antennas),
        antenna_thresholds=(table[..., 1:] + table[..., :-1]) / 2,
        antenna_levels=table,
        unquantised=np.arange(antennas) == 0,
    )


def ofdm(frames=3, antennas=6, devices=5, length=2, subcarriers=7, spare=1, **changes):
    rng = np.random.default_rng(0)
    keys = {"subcarrier_spacing": 30e3, "subcarriers": np.arange(subcarriers) - subcarriers // 2, "max_delay": 2e-6}
    keys |= {"R": normal(rng, frames, antennas, length, subcarriers + spare), "frequency_domain": not spare}
    keys |= {"D": normal(rng, devices, length, subcarriers), "H": normal(rng, frames, antennas, devices, subcarriers)}
    return um.Capture(g=rng.random(devices), noise_var=0.1, input_power=2.0, **keys | changes)


def version(path):
    return (np.load(path) if path.endswith("npz") else loadmat(path))["unfolded_mm_format"].item()


CLEAN = receiver()
NPZ = arrays_of(CLEAN)
MAT = frames_last(NPZ, "D", "g")
TABLES = ("antenna_thresholds", "antenna_levels")
WAYS = {
    "v7": lambda: mat(MAT, do_compression=True, oned_as="column"),
    "v7.3": lambda: save_hdf5("c.mat", MAT, matlab=True),
    "hdf5": lambda: save_hdf5("c.h5", NPZ),
    "D and g transposed": lambda: mat(MAT | {key: MAT[key].swapaxes(0, 1) for key in "Dg"}),
    "tables transposed": lambda: mat(MAT | {key: MAT[key].swapaxes(0, 1) for key in TABLES}),
}


@pytest.mark.parametrize("way", WAYS)
def test_receivers_as_people_save_them(way):
    assert_same(um.load_capture(WAYS[way]()), CLEAN)


@settings(max_examples=60)
@given(st.tuples(st.integers(1, 4), *[st.integers(2, 4)] * 4), st.sampled_from(["c.mat", "c.npz"]))
def test_receivers_round_trip_at_any_sizes_equal_ones_included(sizes, path):
    um.save_capture(path, clean := receiver(*sizes))
    assert_same(um.load_capture(path), clean)
    assert version(path) == 2


@pytest.mark.parametrize("antennas, levels", [(6, 4), (4, 4), (3, 4), (3, 2)])
def test_tables_with_no_frame_axis_either_way_round(antennas, levels):
    clean = receiver(1, antennas, levels=levels).select(torch.zeros(3, dtype=torch.long))
    values = frames_last(arrays_of(clean))
    for turn in (np.squeeze, lambda table: table[..., 0].T):
        assert_same(um.load_capture(mat(values | {key: turn(values[key][..., :1]) for key in TABLES})), clean)


def test_only_a_capture_with_a_new_key_is_version_2():
    plain = arrays_of(small())
    changes = [{}, {"dc_offset": np.ones(24)}, {"D": np.stack([plain["D"]] * 3)}, {"g": np.ones((3, 50))}]
    for change in changes:
        um.save_capture("c.mat", um.Capture(**plain | change))
        assert version("c.mat") == 1 + bool(change)


def test_mat_has_every_frame_axis_last():
    um.save_capture("c.mat", CLEAN)
    assert all(np.array_equal(loadmat("c.mat")[key], MAT[key]) for key in ("R", "D", "g", *TABLES))


@pytest.mark.parametrize("key", ["D", "g", "antenna_gains", "dc_offset", "antenna_noise_var", "unquantised", *TABLES])
def test_a_wrong_size_names_its_key(key):
    with pytest.raises(um.InputError, match=f"^{key} has shape"):
        um.load_capture(npz(NPZ | {key: NPZ[key][1:]}))


def test_noise_per_antenna_under_the_old_name_and_overridden():
    values = {key: value for key, value in NPZ.items() if key != "antenna_noise_var"}
    path = npz(values | {"noise_var": NPZ["antenna_noise_var"]})
    assert_same(um.load_capture(path, names={"antenna_noise_var": "noise_var"}), CLEAN)
    stated = um.load_capture(npz(NPZ), noise_var=0.25)
    assert stated.antenna_noise_var is None and (stated.noise_var == 0.25).all()


def test_axes_settle_what_equal_sizes_cannot():
    clean = receiver(5, 5, 5, 5)
    values = arrays_of(clean)
    path = npz(values | {key: values[key].T for key in ("D", "g", *TABLES)})
    assert_same(um.load_capture(path, axes={"D": "TNF", "g": "NF"} | dict.fromkeys(TABLES, "LMF")), clean)


WIDE = arrays_of(ofdm())
ONE = {key: np.squeeze(value) for key, value in arrays_of(ofdm(1)).items()}
WIDE_WAYS = {
    "v7": lambda: mat(frames_last(WIDE), do_compression=True),
    "v7.3": lambda: save_hdf5("c.mat", frames_last(WIDE), matlab=True),
    "hdf5": lambda: save_hdf5("c.h5", WIDE),
    "frames last in npz": lambda: npz(frames_last(WIDE)),
    "settings in a struct": lambda: mat(
        frames_last(WIDE) | {"subcarrier_spacing": [], "cfg": {"subcarrier_spacing": 30e3}}
    ),
}


@pytest.mark.parametrize("way", WIDE_WAYS)
def test_ofdm_as_people_save_it(way):
    assert_same(um.load_capture(WIDE_WAYS[way]()), ofdm())


@settings(max_examples=60)
@given(st.tuples(*[st.integers(1, 3)] * 5, st.integers(0, 1)), st.booleans(), st.sampled_from(["c.mat", "c.npz"]))
def test_ofdm_round_trips_at_any_sizes_equal_ones_included(sizes, pilots_vary, path):
    frames, antennas, devices, length, subcarriers, spare = sizes
    pilots = {"D": normal(np.random.default_rng(1), frames, devices + 1, length, subcarriers)} if pilots_vary else {}
    um.save_capture(path, clean := ofdm(frames, antennas + 1, devices + 1, length, subcarriers, spare, **pilots))
    assert_same(um.load_capture(path), clean)
    assert version(path) == 2


def test_matlab_drops_last_axes_of_length_1():
    assert_same(um.load_capture(mat(ONE)), ofdm(1))
    values = frames_last(arrays_of(clean := ofdm(subcarriers=1)))
    assert_same(um.load_capture(mat(values | {"D": values["D"][..., 0]})), clean)


def test_other_orders_of_ofdm_are_found_or_asked_about():
    values = arrays_of(clean := ofdm(spare=0))
    assert_same(um.load_capture(mat(values)), clean)
    assert_same(um.load_capture(npz(values | {"D": values["D"].swapaxes(1, 2)})), clean)
    path = npz({"R": values["R"].transpose(0, 2, 3, 1), "D": values["D"], "subcarrier_spacing": 30e3})
    with pytest.raises(um.InputError, match=r"two ways.*--axes"):
        um.load_capture(path)
    assert torch.equal(um.load_capture(path, axes={"R": "FTPM"}).R, clean.R)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"subcarrier_spacing": []}, "subcarriers is given without subcarrier_spacing"),
        ({"subcarrier_spacing": [], "subcarriers": [], "max_delay": [], "frequency_domain": []}, "add subcarrier_sp"),
        ({"subcarrier_spacing": [1, 2]}, "^subcarrier_spacing has shape"),
        ({"subcarriers": np.arange(6)}, "^subcarriers has shape"),
        ({"H": WIDE["H"][..., 0]}, "^H has shape"),
        ({"D": WIDE["D"][:, 0, 0]}, "marks an OFDM capture"),
        ({"D": np.ones((5, 4, 7))}, "^D has shape"),
    ],
)
def test_bad_ofdm_files_name_their_key(changes, cause):
    with pytest.raises(um.InputError, match=cause):
        um.load_capture(npz(WIDE | changes))


def test_ofdm_words_in_a_narrowband_workspace():
    values = frames_last(arrays_of(clean := small()))
    assert_same(um.load_capture(mat(values | {"max_delay": 5, "cfg": {"subcarrier_spacing": 30e3}})), clean)


def test_ofdm_channels_past_the_limit_are_refused_from_the_header():
    with h5py.File("c.h5", "w") as file:
        file["subcarrier_spacing"] = 30e3
        file.create_dataset("R", (100, 64, 1, 1024), "c8")
        file.create_dataset("D", (1000, 1, 1024), "c8")
    with pytest.raises(um.InputError, match=r"1024 subcarriers.*over the limit"):
        um.load_capture("c.h5")


@pytest.mark.parametrize("name, clean", [("capture_2", CLEAN), ("capture_2_ofdm", ofdm())])
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_of_format_2_still_open(name, clean, suffix):
    assert_same(um.load_capture(ROOT / "tests" / "released" / f"{name}.{suffix}"), clean)


@pytest.mark.parametrize("path", ["out.npz", "out.mat"])
@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 4, 5), (3, 3, 3, 3), (1, 4, 5, 6), (1, 4, 5, 1)])
def test_results_keep_every_field(path, shape):
    rng = np.random.default_rng(0)
    frames, antennas, devices = shape[:3]
    llr, fit = torch.tensor(rng.normal(size=(frames, devices))), torch.tensor(rng.random(frames))
    channels, gains = torch.tensor(normal(rng, *shape)), torch.tensor(normal(rng, antennas))
    bare = um.Estimate(channels, llr > 0, llr)
    for result in (bare, replace(bare, fit=fit, antenna_gains=gains, dc_offset=2 * gains, frequency_offset=llr / 9)):
        um.save_estimate(path, result)
        assert version(path) == len(shape) - 2
        if path.endswith("mat") and frames == 1:  # as MATLAB saves it again
            values = {key: value for key, value in loadmat(path).items() if not key.startswith("_")}
            mat(values | {"H_hat": values["H_hat"].squeeze()})
        loaded = um.load_estimate("capture.mat" if path.endswith("mat") and frames == 1 else path)
        for name, value in vars(result).items():
            assert torch.equal(getattr(loaded, name), value) if torch.is_tensor(value) else not getattr(loaded, name)


def test_a_result_whose_sizes_disagree_is_refused():
    values = {"H_hat": np.ones((2, 4, 5), complex), "s_hat": np.ones((2, 5)), "llr": np.ones((2, 5))}
    with pytest.raises(um.InputError, match=r"dc_offset .* not \[M\]"):
        um.load_estimate(npz(values | {"dc_offset": np.ones(5)}))
