"""From a stream of samples to frames: where each pilot symbol lies, and what its place does to it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.limits import MAX_SUBCARRIERS
from unfolded_mm.system.band import Band
from unfolded_mm.system.planes import abs2
from unfolded_mm.system.tensors import complex_tensor, flag, real_scalar, real_tensor

KEYS = (
    "frame_starts",
    "fft_size",
    "sample_rate",
    "cyclic_prefix",
    "pilot_symbols",
    "phase_compensation",
    "carrier_frequency",
)
# The prefixes of this many frames decide where the FFT window opens.
_SAMPLED = 16
# A prefix's sample is clean if it repeats the symbol's end as well as the best does, within this share and chance.
_CLEAN = 0.05
# A sample rate that was measured lies within this share of the nominal one.
RATE_ERROR = 1e-4
# Every subcarrier spacing of LTE and NR is a multiple of this, in Hz.
_RASTER = 1250


@runtime_checkable
class Stream(Protocol):
    """Complex samples [M, samples], which may still be on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, np.ndarray]) -> Any: ...


@dataclass(frozen=True, eq=False)
class Framing:
    """The layout of a frame with T pilot symbols. Narrowband has symbols of one sample.

    Attributes:
        starts: each frame's first sample, [F].
        size: S.
        spacing: in Hz, or None for narrowband.
        prefixes: that of each pilot symbol, in samples, [T].
        offsets: from the frame's start to the end of that prefix, [T].
        period: the mean length of a symbol with its prefix.
        cycles: of the carrier per sample, if the devices compensate for its phase.
        advance: by how many samples the FFT window opens before the end of the prefix.
    """

    starts: np.ndarray
    size: int
    spacing: float | None
    prefixes: np.ndarray
    offsets: np.ndarray
    period: float
    cycles: float = 0.0
    advance: int = 0

    @classmethod
    def of(cls, keys: Mapping[str, Any], symbols: int, spacing: Any) -> "Framing":
        """From those of ``KEYS`` that are given, for so many pilot ``symbols``."""
        size, hertz, rate = _symbol_size(keys, spacing)
        places = _whole("pilot_symbols", keys.get("pilot_symbols", np.arange(symbols)))
        if len(places) != symbols or (np.diff(places) <= 0).any():
            raise InputError(
                f"pilot_symbols has {len(places)} entries, and D {symbols} symbols: give the place of each in a frame, "
                "in increasing order and from 0"
            )
        if hertz is not None and "cyclic_prefix" not in keys:
            raise InputError("cyclic_prefix is missing: give its length in samples, or 0 if the symbols have none")
        prefixes = _whole("cyclic_prefix", keys.get("cyclic_prefix", 0))
        if prefixes.max() > size:
            raise InputError(f"cyclic_prefix is {prefixes.max()}, but a symbol has {size} samples: give it in samples")
        period = size + float(prefixes.mean())
        if len(prefixes) == 1:
            offsets, prefixes = places * (size + prefixes) + prefixes, prefixes.repeat(symbols)
        elif len(prefixes) > places[-1]:
            offsets, prefixes = (np.cumsum(prefixes + size) - size)[places], prefixes[places]
        else:
            raise InputError(
                f"cyclic_prefix has {len(prefixes)} entries, but a pilot is in symbol {places[-1]}: give one for "
                "each symbol of a frame, and count pilot_symbols from 0"
            )
        starts = _whole("frame_starts", keys.get("frame_starts", 0))
        return cls(starts, size, hertz, prefixes, offsets, period, _carrier_cycles(keys, rate))

    @property
    def times(self) -> Tensor:
        """Of the pilot symbols, in mean symbols."""
        return torch.from_numpy(self.offsets / self.period)

    def check(self, stream: Stream) -> None:
        ends = self.starts + self.offsets[-1] + self.size
        if len(late := np.flatnonzero(ends > stream.shape[1])):
            raise InputError(
                f"frame {late[0]} is past the end of the stream: its pilots end at sample {ends[late[0]]} of "
                f"{stream.shape[1]}. Check frame_starts, which count from 0, and that the recording is whole"
            )

    def on(self, stream: Stream, half_shift: bool = False) -> "Framing":
        """Checked against ``stream``, with the window opened early enough to keep the next symbol out of it."""
        self.check(stream)
        if self.spacing is None or (shortest := int(self.prefixes.min())) < 2:
            return self
        # An early path spoils the prefix's likeness to the symbol's end from the back, a late one from the front.
        starts = self.starts[:: -(-len(self.starts) // _SAMPLED)]
        places = np.add.outer((0, self.size), self.offsets[:, None] - 1 - np.arange(shortest))
        pairs = (complex_tensor("stream", stream[:, start + places]) for start in starts)
        unlike = torch.stack([abs2(pair[:, 0] - (-1) ** half_shift * pair[:, 1]).sum((0, 1)) for pair in pairs]).sum(0)
        chance = 4 / math.sqrt(len(starts) * len(self.offsets) * stream.shape[0])
        return replace(self, advance=int((unlike <= unlike.min() * (1 + _CLEAN + chance)).byte().argmax()))

    def cut(self, stream: Stream) -> Tensor:
        """R, [F, M, T, S] or [F, M, T], on the stream's device. Symbols between the pilots are not read."""
        opens = self.starts[:, None] + self.offsets - self.advance
        index = opens if self.spacing is None else opens[..., None] + np.arange(self.size)
        return complex_tensor("stream", stream[:, index]).transpose(0, 1).contiguous()

    def as_received(self, pilots: Tensor, band: Band | None) -> Tensor:
        """D with the devices' phase compensation, and the delay that an early window adds."""
        if not (self.cycles or self.advance):
            return pilots
        cycles = torch.from_numpy(self.cycles * self.offsets % 1)
        if band is not None:
            cycles = cycles[:, None] + band.frequencies / band.spacing * (self.advance / self.size)
        return pilots * torch.exp(-2j * math.pi * cycles).to(pilots)


def _symbol_size(keys: Mapping[str, Any], spacing: Any) -> tuple[int, float | None, float | None]:
    """S, the subcarrier spacing and the sample rate. Any two give the third.

    With OFDM the rate is the nominal one, whatever was measured, since devices count their symbols' times by that.
    """
    size, rate = (real_scalar(key, keys[key]) if key in keys else None for key in ("fft_size", "sample_rate"))
    hertz = None if spacing is None else real_scalar("subcarrier_spacing", spacing)
    for key, value in (("fft_size", size), ("sample_rate", rate), ("subcarrier_spacing", hertz)):
        if value is not None and value <= 0:
            raise InputError(f"{key} is {value:g}: give a value above 0")
    if hertz is None and size in (None, 1):
        return 1, None, rate
    if hertz is None and size and rate:
        hertz = rate / size
    if hertz is None:
        raise InputError("fft_size is given without subcarrier_spacing or sample_rate: add one of them, in Hz")
    if rate is not None and size is not None and not math.isclose(rate, size * hertz, rel_tol=RATE_ERROR):
        raise InputError(
            f"the sample rate of {rate:.9g} Hz contradicts fft_size: {size:g} subcarriers of {hertz:.9g} Hz make "
            f"{size * hertz:.9g} Hz. Correct one of them"
        )
    if (size := size or (rate and rate / hertz)) is None:
        raise InputError("fft_size is missing, which an OFDM stream needs: give it, or sample_rate in Hz")
    if not math.isclose(size, round(size), rel_tol=RATE_ERROR) or size > MAX_SUBCARRIERS:
        raise InputError(
            f"a symbol would have {size:.6g} samples: give a whole fft_size of up to {MAX_SUBCARRIERS}, or a sample "
            "rate that is such a multiple of subcarrier_spacing"
        )
    nominal = _RASTER * round(hertz / _RASTER)
    return round(size), hertz, round(size) * (nominal if math.isclose(hertz, nominal, rel_tol=RATE_ERROR) else hertz)


def _carrier_cycles(keys: Mapping[str, Any], rate: float | None) -> float:
    if not flag("phase_compensation", keys.get("phase_compensation")):
        return 0.0
    if "carrier_frequency" not in keys or rate is None:
        raise InputError(f"phase_compensation needs {'carrier_frequency' if rate else 'sample_rate'}: give it, in Hz")
    return real_scalar("carrier_frequency", keys["carrier_frequency"]) / rate % 1


def _whole(name: str, value: Any) -> np.ndarray:
    values = real_tensor(name, value).cpu()
    if values.squeeze().ndim > 1 or not torch.equal(values, values.round().clamp(0, 2**40)):
        raise InputError(f"{name} is not a list of whole numbers from 0 on: give one, or a vector of them")
    return values.flatten().long().numpy()
