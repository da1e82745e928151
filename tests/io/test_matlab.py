"""MATLAB's and Octave's layouts. The parsers are our own, so scipy's is the reference."""

import io
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

import unfolded_mm as um
from tests.io.saving import mat, matlab_compound, save_hdf5
from unfolded_mm.io.variables import open_variables

SAVED_BY_MATLAB = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
FLAGS = np.array([[1, 0, 1], [0, 1, 0]])


def ours(path):
    with open_variables(path) as variables:
        return {name: variable.read() for name, variable in variables.items()}


def numeric(variables, scope=""):
    for name, value in variables.items():
        if sparse.issparse(value):
            yield scope + name, value.toarray()
        elif type(value) is not np.ndarray or name.startswith("__"):
            continue
        elif value.dtype.names and value.size == 1:
            yield from numeric({field: value[field].item() for field in value.dtype.names}, f"{scope}{name}.")
        elif value.dtype.kind in "biufc":
            yield scope + name, value


def scipys(path):
    return dict(numeric(scipy.io.loadmat(path)))


def assert_equal(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert np.array_equal(found[name], values.astype(found[name].dtype), equal_nan=True), name
        assert np.iscomplexobj(found[name]) == np.iscomplexobj(values), name


def any_array(most_axes, types="f4 f8 c8 c16 i2 i4 u1 u2"):
    return arrays.arrays(st.sampled_from(types.split()), arrays.array_shapes(min_dims=2, max_dims=most_axes))


@given(any_array(4), any_array(2, "f8 c16 ?").filter(lambda matrix: np.isfinite(matrix).all()), st.booleans())
def test_version_5_agrees_with_scipy(dense, matrix, compressed):
    values = {
        "text": "a",
        "x": dense,
        "in": {"cell": np.array([1, "b"], object), "x": dense},
        "y": sparse.csc_array(matrix),
    }
    path = mat(values, do_compression=compressed)
    assert_equal(ours(path), scipys(path))


@given(any_array(2), arrays.arrays("f8", (2, 3), elements=st.integers(-1, 1)), st.sampled_from([1, 1j]))
def test_version_4_gives_back_what_scipy_saved(dense, matrix, unit):
    path = mat({"text": "a", "x": dense, "y": sparse.csc_array(matrix * unit)}, format="4")
    assert_equal(ours(path), {"x": dense, "y": matrix * unit})


def test_files_that_matlab_saved():
    paths = [path for path in sorted(SAVED_BY_MATLAB.glob("*.mat")) if path.name.startswith(("test", "logical", "big"))]
    if not paths:
        pytest.skip("this scipy has no test data")
    for path in paths:
        if "hdf5" not in path.name:
            assert_equal(ours(path), scipys(path))


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_mutated_file_gives_scipys_values_or_a_refusal(version):
    values = {"a": FLAGS + 0.5j, "i": FLAGS.astype("i2"), "f": FLAGS.astype("f4"), "y": sparse.csc_array(FLAGS * 2j)}
    if version == "5":
        values |= {"in": {"x": np.eye(2), "b": FLAGS > 0}, "l": sparse.csc_array(FLAGS > 0)}
    path, rng = Path(mat(values, format=version)), np.random.default_rng(0)
    whole, clean, outcomes = path.read_bytes(), scipys(path), []
    for position in rng.integers(128 if version == "5" else 0, len(whole), 400):
        position -= position % rng.choice([1, 4])  # tags and sizes start on whole words
        mutant = whole[:position] + bytes([rng.choice([whole[position] ^ 1 << rng.integers(8), rng.integers(20)])])
        path.write_bytes(mutant := mutant + whole[position + 1 :])
        try:
            with open_variables(path) as variables:
                # scipy can crash on what was passed over unchecked, and a sparse matrix may have grown vast.
                if variables.keys() != clean.keys() or max(max(v.shape, default=0) for v in variables.values()) > 999:
                    continue
            with np.errstate(all="ignore"):
                found = ours(path)
        except um.InputError:
            outcomes.append("refused")
            continue
        try:
            expected = scipys(io.BytesIO(mutant))
        except (TypeError, OSError):  # a tag that only scipy relies on
            expected = clean
        assert_equal(found, expected)
        outcomes.append("read")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 80


def element(kind, values, dtype):
    data = np.asarray(values, dtype).tobytes()
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("array_class, dtype", [(5, "u1"), (9, "f8")], ids=["matlab", "octave"])
def test_sparse_flags_whose_tags_mislead(array_class, dtype):
    body = element(6, [0x200 | array_class, 3], "u4") + element(5, [2, 3], "i4") + element(1, [ord("s")], "i1")
    body += element(5, [0, 1, 0], "i4") + element(5, [0, 1, 2, 3], "i4") + element(9, [1, 1, 1], dtype)
    with Path(mat({})).open("ab") as file:
        file.write(struct.pack("<II", 14, len(body)) + body)
    assert_equal(ours("capture.mat"), {"s": FLAGS})


@pytest.mark.parametrize("matrix", [2.5 * FLAGS, 1j * FLAGS, FLAGS.astype("u1"), 0 * FLAGS])
def test_sparse_matrices_of_version_7_3(matrix):
    stored = sparse.csc_array(matrix)
    with h5py.File(save_hdf5("c.mat", {}, matlab=True), "r+") as file:
        group = file.create_group("run/x")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group["jc"] = stored.indptr.astype("u8")
        if stored.nnz:
            group["ir"], group["data"] = stored.indices.astype("u8"), matlab_compound(stored.data)
    assert_equal(ours("c.mat"), {"run.x": matrix})


def test_objects_of_version_7_3_are_not_numbers():
    with h5py.File(save_hdf5("c.mat", {"x": FLAGS, "f/g": FLAGS, "old/H": FLAGS}, matlab=True), "r+") as file:
        file["s"] = file["H"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        for name, kind in {"s": "Settings", "H": "dsp.FIRFilter", "f": "function_handle", "old": "inline"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    assert_equal(ours("c.mat"), {"x": FLAGS})


def test_octaves_own_hdf5():
    step = np.array((-3.0, 3.0, 1.5), [("base", "f8"), ("limit", "f8"), ("increment", "f8")])
    columns = {"nr": 2, "nc": 3, "nz": 3, "ridx": [[0], [1], [0]], "cidx": [[0], [1], [2], [3]], "data": [[1.0]] * 3}
    with h5py.File("c.h5", "w") as file:
        for name, kind, members in [
            ("run", "scalar struct", {}),
            ("run/value/value", "matrix", {"": FLAGS.T}),
            ("s", "sq_string", {"": np.int8([[97], [98]])}),
            ("none", "matrix", {"": [0, 0]}),
            ("t", "double_range", {"": step}),
            ("y", "sparse matrix", {f"/{key}": value for key, value in columns.items()}),
        ]:
            file[f"{name}/type"] = np.bytes_(kind)
            file[name].attrs["OCTAVE_NEW_FORMAT"] = 1
            for member, value in members.items():
                file[f"{name}/value{member}"] = value
        file["none"].attrs["OCTAVE_EMPTY_MATRIX"], file["t/value"].attrs["OCTAVE_RANGE_NELEM"] = 1, 5
    expected = {"run.value": FLAGS, "none": np.zeros(0), "t": np.linspace(-3, 3, 5)[None], "y": FLAGS}
    assert_equal(ours("c.h5"), expected)
