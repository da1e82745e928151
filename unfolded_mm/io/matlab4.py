"""An index of a MATLAB v4 file: matrices one after another, each behind five integers and its name."""

import io
import struct
from collections.abc import Iterator
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from unfolded_mm.io.iq import from_entries, from_parts
from unfolded_mm.io.matlab import Entry

_HEADER_BYTES, _MAX_NAME_BYTES = 20, 256
_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_NUMERIC, _TEXT, _SPARSE = range(3)


class _Header(NamedTuple):
    dtype: np.dtype
    kind: int
    rows: int
    columns: int
    parts: int
    name_bytes: int


def is_version_4(start: bytes) -> bool:
    """The format has no signature, so this asks whether its first header makes sense."""
    return _header(start[:_HEADER_BYTES]) is not None


def index(file: IO[bytes]) -> Iterator[Entry]:
    """The name and shape of each numeric matrix, with a function that reads it."""
    position, end = 0, file.seek(0, io.SEEK_END)
    while position < end:
        file.seek(position)
        if (header := _header(file.read(_HEADER_BYTES))) is None:
            raise ValueError("a variable has no valid header")
        name = file.read(header.name_bytes).split(b"\0")[0].decode(errors="replace")
        start, size = position + _HEADER_BYTES + header.name_bytes, header.dtype.itemsize
        position = start + header.parts * header.rows * header.columns * size
        if position > end:
            raise EOFError("a variable is cut short")
        if header.kind == _NUMERIC:
            yield name, (header.rows, header.columns), partial(_dense, file, start, header)
        elif header.kind == _SPARSE:
            # A table of row, column and value. Its last line holds the size.
            if header.rows < 1 or header.columns not in (3, 4):
                raise ValueError("a sparse matrix has no table")
            last = (_numbers(file, start + (k * header.rows - 1) * size, header.dtype, 1) for k in (1, 2))
            shape = tuple(int(_indices(length)[0]) for length in last)
            yield name, shape, partial(_sparse, file, start, header, shape)


def _header(data: bytes) -> _Header | None:
    for machine, order in enumerate("<>" if len(data) == _HEADER_BYTES else ""):
        code, rows, columns, imaginary, name_bytes = struct.unpack(order + "5I", data)
        # The code's decimal digits are the byte order, a zero, the type and the kind.
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < len(_TYPES) and kind <= _SPARSE and imaginary < 2 and 0 < name_bytes <= _MAX_NAME_BYTES:
            parts = 1 if kind == _SPARSE else 1 + imaginary
            return _Header(np.dtype(order + _TYPES[precision]), kind, rows, columns, parts, name_bytes)
    return None


def _numbers(file: IO[bytes], start: int, dtype: np.dtype, count: int) -> np.ndarray:
    file.seek(start)
    return np.frombuffer(file.read(count * dtype.itemsize), dtype).astype("f4" if dtype.name == "float32" else "f8")


def _indices(values: np.ndarray) -> np.ndarray:
    if not ((values >= 0) & (values < 2**31) & (values == values.round())).all():
        raise ValueError("a sparse matrix has no whole indices")
    return values.astype("i8")


def _dense(file: IO[bytes], start: int, header: _Header) -> np.ndarray:
    parts = _numbers(file, start, header.dtype, header.parts * header.rows * header.columns)
    parts = parts.reshape(header.parts, header.columns, header.rows).swapaxes(1, 2)
    return parts[0] if header.parts == 1 else from_parts("a matrix", *parts)


def _sparse(file: IO[bytes], start: int, header: _Header, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns, *parts = _dense(file, start, header)[:-1].T
    values = parts[0] if len(parts) == 1 else from_parts("a matrix", *parts)
    return from_entries(shape, _indices(rows) - 1, _indices(columns) - 1, values)
