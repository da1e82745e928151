"""The open files of one capture, from which all of its frames or a block of them are read."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError, check_choice
from unfolded_mm.io.arrays import check_limits, join_axes, read_arrays, restore_axes, taken
from unfolded_mm.io.keys import KEYS, merged_variables, settle_ofdm, settle_samples
from unfolded_mm.io.names import SPELLINGS, match_names
from unfolded_mm.io.streams import Frames
from unfolded_mm.io.variables import Variable
from unfolded_mm.system import framing
from unfolded_mm.system.capture import Capture

_FEWEST_FRAMES = 8
# What ``Capture`` takes with a frame axis, and how many axes it then has. D and H have one more with OFDM.
_PER_FRAME = {
    "D": 3,
    "H": 3,
    "g": 2,
    "s": 2,
    "thresholds": 2,
    "levels": 2,
    "antenna_thresholds": 3,
    "antenna_levels": 3,
}


class CaptureFiles:
    """The files of one capture, which stay open in ``stack``. The arguments are those of ``load_capture``.

    Attributes:
        sizes: that of each axis, by its letter.
    """

    def __init__(
        self,
        paths: str | Path | Sequence[str | Path],
        names: Mapping[str, str] | None,
        axes: Mapping[str, str] | None,
        stated: Mapping[str, Any],
        array_order: str,
        stack: ExitStack,
    ) -> None:
        check_choice("array_order", array_order, ("rows", "columns"))
        stated = {key: value for key, value in stated.items() if value is not None}
        replaced = [*stated, *(["antenna_noise_var"] if "noise_var" in stated else [])]
        names = dict.fromkeys(replaced, "") | {SPELLINGS.get(key, key): name for key, name in (names or {}).items()}
        paths = [paths] if isinstance(paths, str | Path) else list(paths)
        variables = merged_variables(paths, names, stack)
        found, loose = match_names(" and ".join(map(str, paths)), variables, ("stream", *KEYS, *framing.KEYS), names)
        notes = settle_samples(found, loose, names)
        orders = join_axes(found, axes or {})
        self._frames = self._framing = None
        if "stream" in found:
            self._frames, remarks = Frames.of(found, orders)
            notes += [taken(key, found[key]) for key in ("stream", *framing.KEYS) if key in loose & found.keys()]
            self._framing, notes = self._frames.framing, notes + remarks
            _as_samples(found, orders, self._frames)
        placing = {key: found.pop(key) for key in framing.KEYS if key in found}
        settle_ofdm(found, loose, names)
        notes += restore_axes(found, orders)
        self._values, self.sizes, remarks = read_arrays(found, loose, names, orders, stated, self._frames is None)
        if self._frames is None:
            self._framing, ignored = _framing_of_samples(placing, self.sizes, self._values.get("subcarrier_spacing"))
            remarks += ignored
        if array_order == "columns" and "array_shape" not in self._values:
            raise InputError("array_order is columns, which needs a panel: give --array ROWSxCOLUMNS, or array_shape")
        self._sources = {key: taken(key, found[key]) for key in sorted(loose & found.keys() & self._values.keys())}
        self._notes, self._transposed = (*notes, *remarks), array_order == "columns"

    def blocks(self, most_entries: int) -> Iterator[slice]:
        """The frames of a stream in runs whose R and H have about so many entries. Any other capture is one block."""
        sizes, frames = self.sizes, self.sizes["F"]
        entries = sizes["M"] * (sizes["T"] * sizes.get("S", 1) + sizes["N"] * sizes.get("P", 1))
        count = 1 if self._frames is None else math.ceil(frames / max(most_entries // entries, _FEWEST_FRAMES))
        return (slice(frames * block // count, frames * (block + 1) // count) for block in range(count))

    def capture(self, frames: slice = slice(None)) -> Capture:
        values = dict(self._values)
        if self._frames is not None:
            check_limits(self.sizes | {"F": len(range(self.sizes["F"])[frames])})
            values = {key: _of_frames(key, value, frames, self.sizes) for key, value in values.items()}
            values["R"] = self._frames[frames]
        try:
            capture = Capture(array=values.pop("array_shape", None), **values)
        except InputError as error:
            if sources := [source for key, source in self._sources.items() if key in str(error).split()]:
                raise InputError("; ".join((str(error), *sources))) from error
            raise
        capture = capture if self._framing is None else capture.framed_by(self._framing)
        panel = capture.array[::-1] if self._transposed else capture.array
        return capture.updated(array=panel, notes=(*self._notes, *capture.notes))


def _as_samples(found: dict[str, Variable], orders: dict[str, str], frames: Frames) -> None:
    """Put an R of the right shape in place of the stream, with its frames where the set-up's files have theirs."""
    del found["stream"]
    orders.pop("stream", None)
    shape, last = frames.shape, found["D"].from_matlab
    found["R"] = Variable("R", (*shape[1:], shape[0]) if last else shape, 0, last, partial(np.zeros, 0))
    orders["R"] = "MTS"[: len(shape) - 1] + "F" if last else "FMTS"[: len(shape)]
    if frames.framing.spacing is not None:
        found["subcarrier_spacing"] = Variable(
            "subcarrier_spacing", (), 8, False, partial(np.array, frames.framing.spacing)
        )


def _framing_of_samples(
    placing: Mapping[str, Variable], sizes: Mapping[str, int], spacing: Any
) -> tuple[framing.Framing | None, list[str]]:
    """Frames that are cut already can still say when their symbols were sent. A workspace may mean something else."""
    if not placing.keys() & {"pilot_symbols", "phase_compensation"}:
        return None, []
    keys: dict[str, Any] = {key: variable.read() for key, variable in placing.items() if key != "frame_starts"}
    keys = keys if "sample_rate" in keys or spacing is None else {"fft_size": sizes["S"], **keys}
    try:
        return framing.Framing.of(keys, sizes["T"], spacing), []
    except InputError as error:
        if np.any(keys.get("phase_compensation", 0)):
            raise
        return None, [f"pilot_symbols was not used: {error}"] if "pilot_symbols" in keys else []


def _of_frames(key: str, value: Any, frames: slice, sizes: Mapping[str, int]) -> Any:
    if key in ("noise_var", "input_power") and np.size(value) > 1:
        return np.ravel(value)[frames]
    rank = _PER_FRAME.get(key, -1) + (key in ("D", "H") and "P" in sizes)
    diagonal = key == "g" and np.shape(value) == (sizes["N"],) * 2 and np.count_nonzero(value) <= sizes["N"]
    return value[frames] if np.ndim(value) == rank and len(value) == sizes["F"] and not diagonal else value
