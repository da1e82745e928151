"""A capture's stream as its R."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.variables import Variable
from unfolded_mm.system.band import half_shift
from unfolded_mm.system.framing import KEYS, Framing, Stream
from unfolded_mm.system.reading import framing_of

# A stream with more rows than this, and than so many times its columns, is unlikely to have an antenna in each.
_MANY_ROWS, _TALL = 512, 4


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of a stream, which are cut when they are asked for."""

    stream: Stream
    framing: Framing

    @classmethod
    def of(cls, found: Mapping[str, Variable], orders: Mapping[str, str]) -> tuple["Frames", list[str]]:
        """From the variables ``found`` for each key, and the user's ``orders`` of their axes. With notes."""
        keys = {key: found[key].read() for key in KEYS if key in found}
        spacing, subcarriers = (
            found[key].read() if key in found else None for key in ("subcarrier_spacing", "subcarriers")
        )
        framing = framing_of(_pilot_shape(found["D"], orders.get("D"), keys, spacing), keys, spacing, subcarriers)
        stream, notes = _oriented(found["stream"], orders.get("stream"), framing)
        return cls(stream, framing.on(stream, bool(half_shift(subcarriers)))), notes

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = len(self.framing.starts), self.stream.shape[0], len(self.framing.offsets), self.framing.size
        return sizes[:3] if self.framing.spacing is None else sizes

    def __getitem__(self, frames: slice) -> np.ndarray:
        return self.framing.cut(self.stream, frames)


def _pilot_shape(pilots: Variable, order: str | None, keys: Mapping[str, Any], spacing: Any) -> tuple[int, ...]:
    """D's, without a frame axis, and with T where it is documented."""
    shape, ofdm = pilots.shape, spacing is not None or "fft_size" in keys
    if order is not None and len(order) == len(shape) and "T" in order:
        return 1, shape[order.index("T")], *(1,) * ofdm
    if len(shape) > 2 + ofdm:
        shape = shape[:-1] if pilots.from_matlab else shape[1:]
    return shape


def _oriented(variable: Variable, order: str | None, framing: Framing) -> tuple[Stream, list[str]]:
    if order not in (None, "MS", "SM"):
        raise InputError(f"--axes stream={order} is no order of a stream: give MS for [M, samples], or SM")
    if variable.stream is not None:
        return variable.stream, []
    values = np.atleast_2d(variable.read())
    if values.ndim != 2 or values.dtype.kind != "c":
        raise InputError(
            f"stream has shape {list(variable.shape)} and type {values.dtype}: give complex [M, samples], or join its "
            "parts with --map stream=I,Q or a C in --axes"
        )
    rows, columns = values.shape
    needed = framing.starts.max() + framing.offsets[-1] + framing.size
    if order is None and rows > 2 * columns and columns < framing.offsets[-1] + framing.size:
        return values.T, [
            f"the sizes show that stream is stored as samples x {columns} antennas (--axes overrides this)"
        ]
    if order is None and rows > columns and (columns < needed <= rows or rows > max(_MANY_ROWS, _TALL * columns)):
        raise InputError(
            f"stream has shape [{rows}, {columns}], which may be samples x antennas: say so with --axes stream=SM, "
            "or insist on antennas x samples with stream=MS"
        )
    return values.T if order == "SM" else values, []
