"""An index of a MATLAB v5, v6 or v7 file.

``scipy.io.loadmat`` reads a struct whole, trusts the sizes it finds inside, and can crash the interpreter on a
damaged tag. So numeric arrays are found and read here, with each size checked first. The layout is that of
MathWorks' "MAT-File Format": tagged elements, padded to 8 bytes, each top-level one optionally deflated.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

import numpy as np

from unfolded_mm.io.iq import from_columns, from_parts

_HEADER_BYTES, _BLOCK = 128, 2**20
_BYTES, _MATRIX, _COMPRESSED = 2, 14, 15
_STRUCT, _SPARSE, _SINGLE, _NUMERIC, _LAST_CLASS = 2, 5, 7, range(6, 16), 18
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MAX_NAME_BYTES, _MAX_DEPTH = 2**20, 16

Entry = tuple[str, tuple[int, ...], Callable[[], np.ndarray]]


class _Stream:
    """Reads one top-level element forwards, inflating it as it goes."""

    def __init__(self, file: IO[bytes], order: str, start: int, size: int, compressed: bool) -> None:
        self._file, self.order, self._next, self._end = file, order, start, start + size
        self._inflater = zlib.decompressobj() if compressed else None
        self.position = 0

    def read(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            wanted = min(size - len(data), _BLOCK)
            if self._inflater is None:
                data += self._raw(wanted)
            else:
                part = self._inflater.decompress(self._inflater.unconsumed_tail, wanted)
                data += part or self._inflater.decompress(self._raw(_BLOCK), wanted)
        self.position += size
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, _BLOCK))

    def finish(self) -> None:
        """Inflate the rest, because only the checksum at the end shows that what was read is right."""
        while self._inflater is not None and not self._inflater.eof:
            if not self._inflater.decompress(self._inflater.unconsumed_tail, _BLOCK) and not self._inflater.eof:
                self._inflater.decompress(self._raw(_BLOCK), _BLOCK)

    def tag(self) -> tuple[int, int]:
        kind, size = struct.unpack(self.order + "II", self.read(8))
        return kind, size

    def element(self, most_bytes: int) -> tuple[int, bytearray]:
        (word,) = struct.unpack(self.order + "I", self.read(4))
        if word >> 16:  # up to 4 bytes of data are packed into the tag
            if word >> 16 > 4:
                raise ValueError("an element is larger than its tag")
            return word & 0xFFFF, self.read(4)[: word >> 16]
        (size,) = struct.unpack(self.order + "I", self.read(4))
        if size > most_bytes:
            raise ValueError("an element is larger than its header says")
        data = self.read(size)
        self.read(-size % 8)
        return word, data

    def numbers(self, most: int) -> np.ndarray:
        kind, data = self.element(8 * most)
        return self.typed(kind, data)

    def typed(self, kind: int, data: bytearray) -> np.ndarray:
        if kind not in _TYPES:
            raise ValueError(f"an element has the unknown type {kind}")
        return np.frombuffer(data, self.order + _TYPES[kind])

    def words(self, most: int) -> list[int]:
        """Flags or sizes, which are always 32 bits wide."""
        words = self.numbers(most)
        if words.dtype.name not in ("int32", "uint32") or (words < 0).any():
            raise ValueError("a header holds no sizes")
        return words.tolist()

    def _raw(self, size: int) -> bytes:
        self._file.seek(self._next)
        data = self._file.read(min(size, self._end - self._next))
        if not data:
            raise EOFError("the data end early")
        self._next += len(data)
        return data


def index(file: IO[bytes]) -> Iterator[Entry]:
    """The name and shape of each numeric array, with a function that reads it. Scalar structs are entered."""
    order = "<" if file.read(_HEADER_BYTES)[126:] == b"IM" else ">"
    position, end = _HEADER_BYTES, file.seek(0, io.SEEK_END)
    while position < end:
        file.seek(position)
        kind, size = struct.unpack(order + "II", file.read(8))
        if kind not in (_MATRIX, _COMPRESSED) or position + 8 + size > end:
            raise EOFError("a variable is cut short")
        if kind == _COMPRESSED:
            reopen = partial(_Stream, file, order, position + 8, size, True)
        else:
            reopen = partial(_Stream, file, order, position, size + 8, False)
        yield from _matrix(reopen(), reopen, ())
        position += 8 + size


def _matrix(stream: _Stream, reopen: Callable[[], _Stream], path: tuple[str, ...]) -> Iterator[Entry]:
    tag, size = stream.tag()
    if tag != _MATRIX:
        raise ValueError("a variable is not tagged as one")
    end = stream.position + size
    flags, _ = stream.words(2) if size else (0, 0)
    kind = flags & 0xFF
    if size and not 0 < kind <= _LAST_CLASS:
        raise ValueError(f"a variable has the unknown class {kind}")
    if kind in (_STRUCT, _SPARSE, *_NUMERIC):
        shape = tuple(stream.words(64))
        own_name = stream.element(_MAX_NAME_BYTES)[1].decode(errors="replace")
        names = path or (own_name,)
        if kind == _STRUCT and math.prod(shape) == 1 and len(names) < _MAX_DEPTH:
            (width,), fields = stream.words(1), stream.element(_MAX_NAME_BYTES)[1]
            if fields and (not width or len(fields) % width):
                raise ValueError("the names of a struct's fields do not add up")
            for start in range(0, len(fields), max(width, 1)):
                field = fields[start : start + width].split(b"\0")[0].decode(errors="replace")
                yield from _matrix(stream, reopen, (*names, field))
        elif kind != _STRUCT and names[0]:  # the one with no name holds the insides of objects
            yield ".".join(names), shape, partial(_array, reopen, stream.position, end, flags, shape)
    if path:  # a field, which others may follow
        stream.skip_to(end)


def _array(reopen: Callable[[], _Stream], position: int, end: int, flags: int, shape: tuple[int, ...]) -> np.ndarray:
    stream = reopen()
    stream.skip_to(position)
    sparse = flags & 0xFF == _SPARSE
    # A sparse matrix may have room for more entries than it has places.
    most = max(math.prod(shape) + 1, _BLOCK if sparse else 0)
    (kind, data), indices = stream.element(8 * most), None
    # Octave gives sparse flags the class of dense ones, so only the elements that follow show what they are.
    if sparse or (flags & _LOGICAL_FLAG and not flags & _COMPLEX_FLAG and end - stream.position >= 8):
        indices = stream.typed(kind, data), stream.numbers(most + 1)
        kind, data = stream.element(8 * most)
    if indices and flags & _LOGICAL_FLAG and len(data) < 8 * int(indices[1][-1]) and _TYPES.get(kind) == "f8":
        kind = _BYTES  # MATLAB tags these flags as doubles
    # MATLAB stores whole-numbered doubles as small integers, so the stored type says nothing of the precision.
    precision = "f4" if flags & 0xFF == _SINGLE else "f8"
    values = stream.typed(kind, data).astype(precision)
    if flags & _COMPLEX_FLAG:
        values = from_parts("a matrix", values, stream.numbers(most).astype(precision).reshape(values.shape))
    # Less padding than a tag takes is all that may be left: more would be an imaginary part that lost its flag.
    if end - stream.position >= 8:
        raise ValueError("a variable holds more than its header says")
    stream.finish()
    return from_columns(shape, *indices, values) if indices else values.reshape(shape, order="F")
