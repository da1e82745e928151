"""Saving captures as other programs do."""

from pathlib import Path

import h5py
import numpy as np
import torch
from scipy.io import savemat

from tests.helpers import arrays_of

PER_FRAME = ("R", "H", "s", "thresholds", "levels", "antenna_thresholds", "antenna_levels")


def frames_last(values, *more):
    return {key: np.moveaxis(value, 0, -1) if key in PER_FRAME + more else value for key, value in values.items()}


def mat(values, **options):
    savemat("capture.mat", values, **options)
    return "capture.mat"


def npz(values):
    np.savez_compressed("capture.npz", **values)
    return "capture.npz"


def matlab_compound(value):
    return np.rec.fromarrays([value.real, value.imag], names="real,imag") if np.iscomplexobj(value) else value


def save_hdf5(path, values, matlab=False):
    """With ``matlab``, as MATLAB's -v7.3 writes: a text header, reversed axes, and a compound complex type."""
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        for name, value in values.items():
            value = matlab_compound(np.atleast_2d(value).T) if matlab else np.asarray(value)
            dataset = file.create_dataset(name, data=value.astype("u1") if value.dtype == bool else value)
            if matlab:
                dataset.attrs["MATLAB_class"] = np.bytes_("double")
    if matlab:
        with Path(path).open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def assert_same(capture, clean):
    assert capture.cells is clean.cells or torch.equal(capture.cells, clean.cells)
    loaded, expected = arrays_of(capture), arrays_of(clean)
    assert loaded.keys() == expected.keys()
    for key, value in expected.items():
        assert np.shape(loaded[key]) == np.shape(value) and np.allclose(loaded[key], value, rtol=1e-6), key
