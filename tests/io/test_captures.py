import io
import pickle
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import unfolded_mm as um
from tests.helpers import arrays_of, distance, small
from tests.io.saving import assert_same, frames_last, mat, npz, save_hdf5
from unfolded_mm.cli.main import main

CLEAN = small(bits=2, power_control="fractional", dtype=torch.complex128)
NPZ = arrays_of(CLEAN)
MAT = frames_last(NPZ)


def parts(values):
    return values.real, values.imag


JUNK = {"h": 1.0, "title": "run 3", "d": np.arange(3), "cells": np.array([1, "a"], dtype=object), "opts": {"tol": 1}}
WAYS = {
    "npz": lambda: npz(NPZ),
    "v5": lambda: mat(MAT),
    "v7": lambda: mat(MAT, do_compression=True),
    "columns": lambda: mat(MAT, oned_as="column"),
    "struct": lambda: mat({"R": 1000.0, "run": {"note": "text", **MAT}}, do_compression=True),
    "nested struct": lambda: mat({"a": {"b": MAT}}),
    "unrelated variables": lambda: mat(MAT | JUNK),
    "unrelated pickle": lambda: npz(NPZ | {"meta": np.array([{}], dtype=object)}),
    "upper case": lambda: mat({key.upper(): value for key, value in MAT.items()}),
    "lower case": lambda: npz({key.lower(): value for key, value in NPZ.items()}),
    "diagonal G": lambda: mat(MAT | {"g": np.diag(MAT["g"])}),
    "sparse G": lambda: mat(MAT | {"g": sparse.csc_array(np.diag(MAT["g"]))}),
    "scalar noise": lambda: mat(MAT | {"noise_var": [[0.1]]}),
    "single": lambda: mat(MAT | {key: MAT[key].astype("c8") for key in "RDH"}),
    "numeric s": lambda: mat(MAT | {"s": MAT["s"].astype(float)}),
    "D transposed": lambda: mat(MAT | {"D": MAT["D"].T}),
    "R transposed": lambda: mat(MAT | {"R": MAT["R"].swapaxes(0, 1)}),
    "both transposed": lambda: npz(NPZ | {"R": NPZ["R"].swapaxes(1, 2), "D": NPZ["D"].T}),
    "frames first in mat": lambda: mat(NPZ),
    "frames last in npz": lambda: npz(MAT),
    "I and Q in a struct": lambda: mat(MAT | {"R": {"I": MAT["R"].real, "Q": MAT["R"].imag, "rate": 1e6}}),
    "Re and Im in a compound": lambda: npz(NPZ | {"R": np.rec.fromarrays(parts(NPZ["R"]), names="Re,Im")}),
    "q and i in a compound": lambda: save_hdf5(
        "c.h5", NPZ | {"R": np.rec.fromarrays(parts(NPZ["R"])[::-1], names="q,i")}
    ),
    "hdf5": lambda: save_hdf5("é = 1.h5", NPZ),
    "v7.3": lambda: save_hdf5("c.mat", MAT, matlab=True),
    "v7.3 struct": lambda: save_hdf5("c.mat", {f"run/{key}": value for key, value in MAT.items()}, True),
}


@pytest.mark.parametrize("way", WAYS)
def test_captures_as_people_save_them(way):
    assert_same(um.load_capture(WAYS[way]()), CLEAN)


@settings(max_examples=60)
@given(
    st.tuples(*[st.integers(1, 4)] * 2, *[st.integers(2, 4)] * 2), st.integers(1, 2), st.sampled_from(["mat", "npz"])
)
def test_round_trip_at_any_sizes_equal_ones_included(sizes, bits, suffix):
    clean = small(sizes[0], antennas=sizes[1], devices=sizes[2], pilot_length=sizes[3], bits=bits, activity=0.5)
    um.save_capture(f"c.{suffix}", clean)
    assert_same(um.load_capture(f"c.{suffix}"), clean)


def test_a_single_frame_with_the_papers_diagonal_s():
    clean = CLEAN.select(slice(1))
    values = {key: np.squeeze(value) for key, value in arrays_of(clean).items()}
    assert_same(um.load_capture(mat(values | {"s": np.diag(values["s"])})), clean)


def test_real_pilots_and_a_planar_array():
    clean = small(pilots="bpsk", array_rows=4)
    um.save_capture("c.npz", clean)
    capture = um.load_capture(npz(dict(np.load("c.npz")) | {"D": clean.D.real.numpy().astype("i1")}))
    assert torch.equal(capture.D, clean.D)
    assert capture.array == (4, 6)


def test_other_names_need_a_map():
    path = mat({"Yq" if key == "R" else key: value for key, value in MAT.items()})
    with pytest.raises(um.InputError, match=r"R .* is missing.*Yq.*--map R="):
        um.load_capture(path)
    assert_same(um.load_capture(path, names={"R": "Yq"}), CLEAN)


def test_two_structs_need_a_map():
    path = mat({"one": MAT | {"g": 2 * MAT["g"]}, "two": MAT})
    with pytest.raises(um.InputError, match=r"--map R=one\.R"):
        um.load_capture(path)
    assert_same(um.load_capture(path, names={"R": "two.R"}), CLEAN)


def test_with_equal_sizes_the_documented_order_holds_unless_overridden():
    clean = small(antennas=30)
    path = npz(arrays_of(clean) | {"R": clean.R.mT.numpy()})
    assert torch.equal(um.load_capture(path).R, clean.R.mT)
    assert_same(um.load_capture(path, axes={"R": "FTM"}), clean)


def test_an_ambiguous_transposition_is_asked_about():
    clean = small(antennas=50)
    path = npz({"R": clean.R.numpy(), "D": clean.D.T.numpy()})
    with pytest.raises(um.InputError, match=r"two ways.*--axes"):
        um.load_capture(path)
    assert torch.equal(um.load_capture(path, axes={"D": "TN"}).D, clean.D)


@pytest.mark.parametrize(
    "key, value", [("D", NPZ["D"][:, :-1]), ("g", np.ones(9)), ("H", NPZ["H"][1:]), ("noise_var", [1, 2])]
)
def test_mismatched_shapes_are_named(key, value):
    with pytest.raises(um.InputError, match=f"^{key} has shape"):
        um.load_capture(npz(NPZ | {key: value}))


@pytest.mark.parametrize("way", ["npz", "v5", "v7", "struct", "v7.3"])
def test_truncated_files_are_refused(way):
    path = Path(WAYS[way]())
    whole = path.read_bytes()
    for length in (0, 1, 100, 130, 600, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(um.InputError, match=r"empty|truncated|not a \.npz"):
            um.load_capture(path)


@pytest.mark.parametrize("way", ["npz", "v7"])
def test_a_flipped_byte_in_a_compressed_file_is_never_misread(way):
    path, rng = Path(WAYS[way]()), np.random.default_rng(0)
    whole, refused = path.read_bytes(), 0
    for position in rng.integers(128, len(whole), 60):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            assert_same(um.load_capture(path), CLEAN)
        except um.InputError:
            refused += 1
    assert refused > 40


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_pickles_are_never_loaded():
    Path("plain.npz").write_bytes(pickle.dumps(Trap()))
    for path in ("plain.npz", npz(NPZ | {"g": np.array([Trap()] * 50)})):
        with pytest.raises(um.InputError, match=r"pickled|not a \.npz"):
            um.load_capture(path)
    assert not Path("unpickled").exists()


def test_files_that_claim_100_gb_are_refused_from_the_header():
    shape = (2_000_000, 128, 30)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(npz({"D": NPZ["D"]}), "a") as archive:
        archive.writestr("R.npy", header.getvalue())

    body = struct.pack("<4I2I4i", 6, 8, 6, 0, 5, 12, *shape, 0) + struct.pack("<HH4s", 1, 1, b"R")
    packed = zlib.compress(struct.pack("<II", 14, len(body)) + body)
    with Path(mat({"D": NPZ["D"]}, do_compression=True)).open("ab") as file:
        file.write(struct.pack("<II", 15, len(packed)) + packed)

    with h5py.File("capture.h5", "w") as file:
        file["D"] = NPZ["D"]
        file.create_dataset("R", shape, "c16", compression="gzip")
    for suffix in ("npz", "mat", "h5"):
        with pytest.raises(um.InputError, match=r"R of shape.*over the limit"):
            um.load_capture(f"capture.{suffix}")


def test_a_later_format_is_refused():
    with pytest.raises(um.InputError, match="upgrade"):
        um.load_capture(npz(NPZ | {"unfolded_mm_format": 5}))


@pytest.mark.parametrize(
    "samples",
    [
        NPZ["R"].real,
        NPZ["R"].real + 0j,
        np.concatenate(parts(NPZ["R"]), axis=1),
        np.concatenate(parts(NPZ["R"]), axis=2),
        np.stack(parts(NPZ["R"]), axis=-1),
        np.stack(parts(100 * NPZ["R"][0]), axis=-1).astype("i2"),
    ],
)
def test_a_real_r_is_refused_by_name(samples):
    for values in ({"D": NPZ["D"]}, NPZ):
        with pytest.raises(um.InputError, match=r"^R is real.*--map R=I,Q.*--axes"):
            um.load_capture(npz(values | {"R": samples}))


def test_i_and_q_are_joined_from_two_variables():
    values = {key: value for key, value in MAT.items() if key not in "RD"}
    path = mat(values | dict(zip(("I", "Q", "Dr", "Di"), parts(MAT["R"]) + parts(MAT["D"]), strict=True)))
    with pytest.raises(um.InputError, match=r"R .* is missing.*--map R=I,Q"):
        um.load_capture(path)
    assert_same(um.load_capture(path, names={"R": "I,Q", "D": "Dr, Di"}), CLEAN)
    for name, cause in [("I,Dr", "one shape"), ("I,", "two that"), ("I,X", "no variable"), ("H,H", "real numbers")]:
        with pytest.raises(um.InputError, match=cause):
            um.load_capture(path, names={"R": "I,Q", "D": "Dr,Di", "H": name})


@pytest.mark.parametrize("order", ["FMTC", "CFMT", "FMCT"])
def test_i_and_q_are_joined_along_an_axis(order):
    path = npz(NPZ | {"R": np.stack(parts(NPZ["R"]), order.index("C"))})
    assert_same(um.load_capture(path, axes={"R": order.lower()}), CLEAN)
    with pytest.raises(um.InputError, match="length 2"):
        um.load_capture(path, axes={"R": "FCMT"})


@pytest.mark.parametrize(
    "key, value, remedy",
    [
        ("noise_var", np.full(24, 0.1), "antenna_noise_var=noise_var"),
        ("input_power", np.ones(24), "input_power="),
        ("thresholds", np.tile([-1.0, 0, 1, 2], (24, 1)), "antenna_thresholds=thresholds"),
        ("g", np.ones((24, 50)), "g="),
        ("s", np.ones((24, 50)), "s="),
    ],
)
def test_values_per_antenna_never_turn_antennas_into_frames(key, value, remedy):
    for save, values in ((npz, NPZ), (mat, MAT)):
        with pytest.raises(um.InputError, match=f"^{key} has shape.*F = 3, M = 24.*--map {remedy}"):
            um.load_capture(save({"R": values["R"], "D": values["D"], key: value}))


def test_a_panel_numbered_down_its_columns():
    clean = small(antennas=32, array_rows=4)
    order = np.arange(32).reshape(4, 8).flatten(order="F")
    path = npz(arrays_of(clean) | {"R": clean.R[:, order], "H": clean.H[:, order]})
    main(["estimate", path, "-o", "out.npz", "--estimator", "mm", "--array", "4x8", "--array-order", "columns"])
    assert distance(um.load_estimate("out.npz").channels, um.estimate(clean, "mm").channels[:, order]) < 1e-3
    for options, cause in [({"array_order": "columns"}, "needs a panel"), ({"array_order": "F"}, "array_order")]:
        with pytest.raises(um.InputError, match=cause):
            um.load_capture(path, **options)
