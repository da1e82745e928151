"""A capture's stream: which way round it is stored, and the R that stands for it until its frames are cut."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.keys import OFDM_KEYS
from unfolded_mm.io.variables import Variable
from unfolded_mm.system.framing import Framing, Stream
from unfolded_mm.system.reading import framing_of

# A stream with more rows than this, and than so many times its columns, is unlikely to have an antenna in each.
_MANY_ROWS, _TALL = 512, 4


def take_stream(
    found: dict[str, Variable], orders: dict[str, str], keys: Mapping[str, Any]
) -> tuple[Stream, Framing, list[str]]:
    """The stream among the variables ``found``, the framing that ``keys`` state, and notes.

    An R of the right shape takes its place, with its frames where the set-up's files have theirs.
    """
    spacing, subcarriers = (found[key].read() if key in found else None for key in OFDM_KEYS[:2])
    framing = framing_of(_pilot_shape(found["D"], orders.get("D"), keys, spacing), keys, spacing, subcarriers)
    stream, notes = _oriented(found.pop("stream"), orders.pop("stream", None), framing)
    sizes = {"F": len(framing.starts), "M": stream.shape[0], "T": len(framing.offsets), "S": framing.size}
    axes, last = "MT" if framing.spacing is None else "MTS", found["D"].from_matlab
    orders["R"] = axes + "F" if last else "F" + axes
    found["R"] = Variable("R", tuple(sizes[axis] for axis in orders["R"]), 0, last, partial(np.array, 1j))
    if framing.spacing is not None:
        found["subcarrier_spacing"] = Variable.of("subcarrier_spacing", framing.spacing)
    return stream, framing, notes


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
