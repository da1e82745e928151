"""Arrays that a file keeps in parts: complex ones as I and Q, and sparse ones as indices and values."""

from collections.abc import Collection
from itertools import permutations

import numpy as np

from unfolded_mm.errors import InputError

# In any letter case. h5py's own r and i count only in a compound type: in a struct they are R and a loop counter.
_PAIRS = (("real", "imag"), ("re", "im"), ("i", "q"))


def part_names(names: Collection[str], *more: tuple[str, str]) -> tuple[str, str] | None:
    """Those two of ``names`` that stand for a real and an imaginary part."""
    for spell in (str.upper, str.lower, str.capitalize):
        for real, imag in (*_PAIRS, *more):
            if spell(real) in names and spell(imag) in names:
                return spell(real), spell(imag)
    return None


def paired_names(names: Collection[str]) -> tuple[str, str] | None:
    """Two ``names``, real part first, if they differ only as H_re and H_im do."""
    for first, second in permutations(names) if len(names) == 2 else ():
        for real, imag in (*_PAIRS, ("real", "img"), ("r", "i")):
            lower = first.lower()
            places = (place for place in range(len(lower)) if lower.startswith(real, place))
            if any(lower[:place] + imag + lower[place + len(real) :] == second.lower() for place in places):
                return first, second
    return None


def from_parts(name: str, real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    if real.dtype.kind not in "biuf" or imag.dtype.kind not in "biuf":
        raise InputError(f"the parts of {name} hold {real.dtype} and {imag.dtype} values: give I and Q as real numbers")
    values = real.astype("c8" if real.dtype.name == imag.dtype.name == "float32" else "c16")
    values.imag = imag
    return values


def from_compound(name: str, values: np.ndarray) -> np.ndarray:
    """Complex numbers from a compound type of two parts, which is how HDF5 stores them. Others pass through."""
    fields = values.dtype.names or ()
    parts = part_names(fields, ("r", "i")) if len(fields) == 2 else None
    return values if parts is None else from_parts(name, values[parts[0]], values[parts[1]])


def from_columns(shape: tuple[int, ...], rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The dense form of a matrix in compressed sparse columns. ``rows`` and ``values`` may have room to spare."""
    from scipy.sparse import csc_array

    if rows.dtype.kind not in "iu" or starts.dtype.kind not in "iu":
        raise ValueError("a sparse matrix has no whole indices")
    matrix = csc_array((values[: starts[-1]], rows[: starts[-1]], starts), shape)
    matrix.check_format()
    # scipy leaves the columns of a matrix with no entries unchecked, and would add up two entries in one place.
    if (np.diff(matrix.indptr) < 0).any() or not matrix.sorted_indices().has_canonical_format:
        raise ValueError("the entries of a sparse matrix do not add up")
    return np.asarray(matrix.toarray())
