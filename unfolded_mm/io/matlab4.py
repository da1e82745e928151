"""An index of a MATLAB v4 file: matrices one after another, each behind five integers and its name.

scipy's reader of this version is plain Python, so it does the reading once the sizes are known to add up.
"""

import io
import struct
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

from unfolded_mm.io.matlab import Entry

_HEADER_BYTES, _MAX_NAME_BYTES = 20, 256
# The size of each type of number, and the last kind of matrix.
_BYTES, _SPARSE = (8, 4, 4, 2, 2, 1), 2


def is_version_4(start: bytes) -> bool:
    """The format has no signature, so this asks whether its first header makes sense."""
    return _length(start[:_HEADER_BYTES]) is not None


def index(file: IO[bytes]) -> Iterator[Entry]:
    """The name and shape of each numeric matrix, with a function that reads it."""
    from scipy.io import whosmat

    position, end = 0, file.seek(0, io.SEEK_END)
    while file.seek(position) < end:
        if (length := _length(file.read(_HEADER_BYTES))) is None or (position := position + length) > end:
            raise EOFError("a variable is cut short, or has no valid header")
    return ((name, shape, partial(_matrix, file, name)) for name, shape, kind in whosmat(file) if kind != "char")


def _length(header: bytes) -> int | None:
    """The bytes of the variable that has this ``header``, if it is one."""
    for machine, order in enumerate("<>" if len(header) == _HEADER_BYTES else ""):
        code, rows, columns, imaginary, name_bytes = struct.unpack(order + "5I", header)
        # The code's decimal digits are the byte order, a zero, the type and the kind.
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < len(_BYTES) and kind <= _SPARSE and imaginary < 2 and 0 < name_bytes <= _MAX_NAME_BYTES:
            parts = 1 if kind == _SPARSE else 1 + imaginary
            return _HEADER_BYTES + name_bytes + parts * rows * columns * _BYTES[precision]
    return None


def _matrix(file: IO[bytes], name: str) -> np.ndarray:
    from scipy.io import loadmat

    values = loadmat(file, variable_names=[name])[name]
    return values if isinstance(values, np.ndarray) else values.toarray()
