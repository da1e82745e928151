"""The open files of one capture, from which all of its frames or a block of them are read."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_mm.checking.causes.phrases import listed
from unfolded_mm.checking.examination import MATCHED, Examination
from unfolded_mm.errors import InputError, check_choice
from unfolded_mm.io.arrays import check_limits, join_axes, read_arrays, restore_axes
from unfolded_mm.io.keys import READ_KEYS, later_keys, merged_variables, settle_ofdm, settle_samples
from unfolded_mm.io.names import REQUIRED, SPELLINGS, check_plausible, match_names, taken
from unfolded_mm.io.recordings import Recording
from unfolded_mm.io.streams import take_stream
from unfolded_mm.io.variables import Variable
from unfolded_mm.system import framing
from unfolded_mm.system.capture import Capture

# The fewest frames in a block, and those on which a stream is tried.
_FEWEST_FRAMES, _TRIED = 8, 4
# To overrule the metadata, the pilots must match this well, which chance does not give.
_CLEAR = 10 * MATCHED
# With these, frames that are cut already say when their symbols were sent.
_PLACING = ("pilot_symbols", "phase_compensation")
# These change how other keys are read, so an error that they cause may name only those.
_RECASTING = (*_PLACING, "subcarrier_spacing")


class CaptureFiles:
    """The files of one capture, which stay open in ``stack``. The arguments are those of ``load_capture``.

    Attributes:
        sizes: that of each axis, by its letter.
        lost: bool [F], the frames whose pilots were not all recorded.
    """

    def __init__(
        self,
        paths: str | Path | Sequence[str | Path],
        names: Mapping[str, str] | None,
        axes: Mapping[str, str] | None,
        stated: Mapping[str, Any],
        array_order: str,
        stack: ExitStack,
        skip_checksum: bool = False,
    ) -> None:
        check_choice("array_order", array_order, ("rows", "columns"))
        self._axes, self._transposed = axes or {}, array_order == "columns"
        self._stated = {key: value for key, value in stated.items() if value is not None}
        replaced = [*self._stated, *(["antenna_noise_var"] if "noise_var" in self._stated else [])]
        names = dict.fromkeys(replaced, "") | {SPELLINGS.get(key, key): name for key, name in (names or {}).items()}
        paths = [paths] if isinstance(paths, str | Path) else list(paths)
        variables, marked, notes = merged_variables(paths, names, stack, skip_checksum)
        found, self._loose = match_names(" and ".join(map(str, paths)), variables, READ_KEYS, names)
        notes += settle_samples(found, self._loose, names)
        doubtful = self._loose - {*REQUIRED, "stream", "subcarrier_spacing", *framing.KEYS}
        self._names, self._spare = names, (doubtful | later_keys(found, marked)) - {*names, *self._axes}
        self._notes: list[str] = []
        left_out = self._read_what_is_usable(found)
        self._notes = left_out + notes + self._notes

    def blocks(self, most_entries: int) -> list[np.ndarray]:
        """A stream's recorded frames, in runs whose R and H have about so many entries. Any other capture is one."""
        sizes, frames = self.sizes, np.flatnonzero(~self.lost)
        entries = sizes["M"] * (sizes["T"] * sizes.get("S", 1) + sizes["N"] * sizes.get("P", 1))
        count = 1 if self._stream is None else math.ceil(len(frames) / max(most_entries // entries, _FEWEST_FRAMES))
        return np.array_split(frames, count)

    def capture(self, block: np.ndarray | None = None) -> Capture:
        """All frames, or one of the ``blocks``."""
        capture, faults = self._sample, []
        if self._stream is not None:
            # A recorded frame stands in for the lost ones, whose samples would mislead the reading of the ADC.
            everything = np.where(self.lost, self.lost.argmin(), np.arange(len(self.lost)))
            capture = self._cut(self._stream, everything if block is None else block)
            capture = capture.blanked(self.lost) if block is None else capture.updated(numbers=torch.from_numpy(block))
        if self.lost.any():
            faults.append(
                f"the recording lacks samples of the pilots in {listed(np.flatnonzero(self.lost))}, as its "
                "core:global_index or core:offset shows: only the other frames are estimated"
            )
        panel = capture.array[::-1] if self._transposed else capture.array
        return capture.updated(array=panel, notes=(*self._notes, *capture.notes), faults=(*faults, *capture.faults))

    def _read_what_is_usable(self, found: Mapping[str, Variable]) -> list[str]:
        """Read the variables ``found``. A spare one that an error names is left out, and gets one of the notes."""
        try:
            self._read(dict(found))
            return []
        except InputError as error:
            reason = str(error)
        words = re.split(r"[ ,:]+", reason)
        named = [key for word in words for key, variable in found.items() if word in (key, variable.name)]
        if key := next((key for key in (*named, *_RECASTING) if key in self._spare and key in found), None):
            try:
                notes = self._read_what_is_usable({other: found[other] for other in found if other != key})
            except InputError:
                if key not in _RECASTING:  # leaving one of those out was a guess, and then the first error stands
                    raise
            else:
                # An h or S of another size, such as a figure handle, is too common to remark on.
                common = key in ("H", "s") and "has shape" in reason
                return notes if common else [f"{found[key].name} was not taken as {key}: {reason}", *notes]
        sources = (taken(key, found[key]) for key in dict.fromkeys(named) if key in self._loose)
        raise InputError("; ".join((reason, *sources)))

    def _read(self, found: dict[str, Variable]) -> None:
        if "stream" not in found:
            settle_ofdm(found, self._loose, self._names)
            unused = ["frame_starts"] if found.keys() & set(_PLACING) else framing.KEYS
            found = {key: variable for key, variable in found.items() if key not in unused}
        nested = "R" in found and found["R"].name != "R" and "R" not in self._names
        self._notes = [taken(key, found[key]) for key in found if key in self._loose or (key == "R" and nested)]
        orders, stream = join_axes(found, self._axes), None
        keys = {key: found.pop(key).read() for key in framing.KEYS if key in found}
        if "stream" in found:
            stream, self._framing, notes = take_stream(found, orders, keys)
            settle_ofdm(found, self._loose, self._names)
            self._notes += notes
        self._notes += restore_axes(found, orders)
        values, layout = read_arrays(found, orders, stream is None)
        self._values, self._layout, self.sizes = values | keys | self._stated, layout, layout.sizes
        self._values["array"] = self._values.pop("array_shape", None)
        if self._transposed and self._values["array"] is None:
            raise InputError("array_order is columns, which needs a panel: give --array ROWSxCOLUMNS, or array_shape")
        self._notes += layout.notes
        self._stream, self.lost = stream, np.zeros(self.sizes["F"], bool)
        self._sample = Capture(**self._values) if stream is None else self._try(stream)
        check_plausible(self._sample, values, self._spare)

    def _try(self, stream: framing.Stream) -> Capture:
        """Choose how to read a recording, and return a few of its frames.

        The first numbering that holds the frames is taken, unless another reading clearly fits the pilots in more.
        """
        if not isinstance(stream, Recording):
            self._framing.check(stream)
            return self._cut(stream, np.arange(self.sizes["F"])[:_TRIED])
        numberings = list(stream.numberings())
        best, frames, most, errors = None, np.arange(0), 0, []
        for place, (reading, note) in enumerate((*numberings, *stream.departures())):
            try:
                recorded = np.flatnonzero(~(lost := self._lost(reading)))
                frames = frames if best else recorded[:: -math.ceil(len(recorded) / _TRIED)]
                sample = self._cut(reading, frames)
            except InputError as error:
                errors.append(error)
                continue
            trusted = not best and place < len(numberings)
            matches = sum(match > (MATCHED if trusted else _CLEAR) for match in _matches(sample))
            if trusted or matches > most:
                best, most = (reading, lost, sample, note), matches
            if most == len(sample):
                break
        if best is None:
            raise errors[len(numberings) - 1]  # that of the samples as they are stored
        self._stream, self.lost, sample, note = best
        self._notes += [note] * bool(note)
        return sample

    def _lost(self, stream: Recording) -> np.ndarray:
        self._framing.check(stream)
        ends = self._framing.starts[:, None] + self._framing.offsets
        if (lost := ~stream.holds(ends - self._framing.prefixes, ends + self._framing.size - 1).all(1)).all():
            raise InputError("core:global_index or core:offset leaves no frame whole: check frame_starts")
        return np.asarray(lost)

    def _cut(self, stream: framing.Stream, frames: np.ndarray) -> Capture:
        check_limits(self.sizes | {"F": len(frames)})
        values = {key: self._layout.of_frames(key, value, frames) for key, value in self._values.items()}
        return Capture(stream=stream, **values | {"frame_starts": self._framing.starts[frames]})


def _matches(capture: Capture) -> list[float]:
    """How much better than chance the pilots explain each frame."""
    return Examination(capture).refit.match.tolist()
