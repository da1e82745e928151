"""An index of an HDF5 file: a plain one, MATLAB's v7.3, or Octave's."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.iq import from_columns, from_compound
from unfolded_mm.limits import check_bytes

# Text, cells, function handles and objects are stored as numbers too, so only what is listed here is read.
_MATLAB_CLASSES = {"", "struct", "double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_OCTAVE_TYPES = ("matrix", "scalar", "bool", "range", "struct")

# The name, the shape as its program showed it, the bytes of an entry, whether that was MATLAB or Octave, and a reader.
Entry = tuple[str, tuple[int, ...], int, bool, Callable[[], np.ndarray]]


def index(file: h5py.File, from_matlab: bool) -> Iterator[Entry]:
    items: dict[str, Any] = {}
    # This follows hard links alone, so it never opens another file. A group comes before its members.
    file.visititems(items.__setitem__)
    entered = {""}
    for name, item in items.items():
        parent, _, leaf = name.rpartition("/")
        kind = _text(item.attrs.get("MATLAB_class", ""))
        if parent not in entered or name.startswith("#") or kind not in _MATLAB_CLASSES:
            continue
        label, octave = name.replace("/", "."), ""
        # Octave keeps each variable as name/value, beside name/type.
        if leaf in ("type", "value") and f"{parent}/type" in items and "OCTAVE_NEW_FORMAT" in item.parent.attrs:
            octave = _text(_values(name, items[f"{parent}/type"]).item())
            if leaf == "type" or not octave.endswith(_OCTAVE_TYPES):
                continue
            label = ".".join(name.split("/")[::2])
        reverse = from_matlab or bool(octave or kind)

        if octave.startswith("sparse"):
            shape = tuple(int(_values(label, items[f"{name}/{size}"]).item()) for size in ("nr", "nc"))
            members = [items.get(f"{name}/{member}") for member in ("ridx", "cidx", "data")]
            yield label, shape, 16, True, partial(_sparse, label, shape, *members)
        elif "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"].item()), items[f"{name}/jc"].size - 1
            members = [items.get(f"{name}/{member}") for member in ("ir", "jc", "data")]
            yield label, shape, 16, True, partial(_sparse, label, shape, *members)
        elif isinstance(item, h5py.Group):
            entered.add(name)
        elif not isinstance(item, h5py.Dataset) or item.shape is None:
            continue
        elif item.attrs.get("MATLAB_empty", 0) or (octave and "OCTAVE_EMPTY_MATRIX" in item.parent.attrs):
            yield label, (0,), 8, True, partial(np.zeros, 0)
        elif octave.endswith("range"):
            length = int(item.attrs["OCTAVE_RANGE_NELEM"])
            yield label, (1, length), 8, True, partial(_range, label, item, length)
        else:
            shape = item.shape[::-1] if reverse else item.shape
            yield label, shape + item.dtype.shape, item.dtype.itemsize, reverse, partial(_values, label, item, reverse)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _values(name: str, dataset: h5py.Dataset, reverse: bool = False) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{name} is stored in another file, which is never opened: save it in this one")
    if dataset.dtype.hasobject:
        raise InputError(f"{name} holds text or references: give an array of numbers")
    check_bytes(name, dataset.size * dataset.dtype.itemsize, "check that the file is whole")
    values = from_compound(name, np.asarray(dataset[()]))
    return values.T if reverse else values


def _sparse(name: str, shape: tuple[int, ...], *members: h5py.Dataset | None) -> np.ndarray:
    # MATLAB leaves out the rows and the values of a matrix of zeros.
    return from_columns(shape, *(np.zeros(0, "i8") if m is None else _values(name, m).ravel() for m in members))


def _range(name: str, dataset: h5py.Dataset, length: int) -> np.ndarray:
    stored = _values(name, dataset)
    return stored["base"] + stored["increment"] * np.arange(length)[None]
