"""The subcarriers of an OFDM capture, and the unitary map between them and what the ADCs sample."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.system.tensors import flag, real_scalar, real_tensor, vector

# The normal cyclic prefix of LTE and NR, as a share of the symbol.
NORMAL_PREFIX = 144 / 2048
# A delay of more symbols than this, or a shorter one than this at a spacing below _LOW_SPACING, is in other units.
_MOST_SYMBOLS, _LEAST_SYMBOLS, _LOW_SPACING = 1e3, 1e-3, 1e3
_MOST_BIN = 2**31


@dataclass(frozen=True)
class Band:
    """P subcarriers, on which a path of delay tau is exp(-j 2 pi bin spacing tau).

    Attributes:
        spacing: in Hz.
        bins: the FFT bin of each subcarrier. It may be negative.
        size: S, the samples of one symbol.
        min_delay, max_delay: delays lie between so many seconds.
        frequency_domain: whether the samples are the subcarriers themselves.
        shift: 0, or 0.5 if every subcarrier lies that far above its bin.
    """

    spacing: float
    bins: tuple[int, ...]
    size: int
    max_delay: float
    frequency_domain: bool = False
    min_delay: float = 0.0
    shift: float = 0.0

    @property
    def frequencies(self) -> Tensor:
        return (torch.tensor(self.bins, dtype=torch.float64, device="cpu") + self.shift) * self.spacing

    @property
    def reach(self) -> float:
        """The span of the delays, in symbols. Subcarriers 1 / reach bins apart are independent."""
        return (self.max_delay - self.min_delay) * self.spacing

    @property
    def independent(self) -> bool:
        """Whether no two subcarriers are close enough to tell of each other."""
        return all((high - low) * self.reach >= 1 - 1e-6 for low, high in pairwise(sorted(self.bins)))

    def to_samples(self, subcarriers: Tensor, dim: int = -1) -> Tensor:
        """Complex [..., P] to [..., S] along ``dim``: the unitary IDFT, with zeros in the other bins."""
        if self.frequency_domain:
            return subcarriers
        shape = list(subcarriers.shape)
        shape[dim] = self.size
        spectrum = subcarriers.new_zeros(shape).index_copy_(dim, self._places(subcarriers), subcarriers)
        return self._shifted(torch.fft.ifft(spectrum, dim=dim, norm="ortho"), dim, self.shift)

    def to_subcarriers(self, samples: Tensor, dim: int = -1) -> Tensor:
        """The adjoint: complex [..., S] to [..., P]."""
        if self.frequency_domain:
            return samples
        spectrum = torch.fft.fft(self._shifted(samples, dim, -self.shift), dim=dim, norm="ortho")
        return spectrum.index_select(dim, self._places(samples))

    def response(self, delays: Tensor) -> Tensor:
        """That of each of the ``delays`` [...] in seconds, complex128 [..., P]."""
        return torch.exp(-2j * math.pi * delays.double()[..., None] * self.frequencies.to(delays.device))

    def _shifted(self, samples: Tensor, dim: int, bins: float) -> Tensor:
        if not bins:
            return samples
        time = torch.arange(self.size, dtype=torch.float64, device=samples.device) / self.size
        return (samples.movedim(dim, -1) * torch.exp(2j * math.pi * bins * time).to(samples)).movedim(-1, dim)

    def _places(self, like: Tensor) -> Tensor:
        return torch.tensor(self.bins, device=like.device) % self.size


def read_band(
    samples: int, pilots: Tensor, spacing: Any, subcarriers: Any, max_delay: Any, frequency_domain: Any, min_delay: Any
) -> tuple[Band, tuple[str, ...]]:
    """The band that a capture's keys state, for ``samples`` per symbol and ``pilots`` [..., N, T, P], with notes."""
    hertz = real_scalar("subcarrier_spacing", spacing)
    if hertz <= 0:
        raise InputError(f"subcarrier_spacing is {hertz:g}: give a spacing above 0, in Hz")
    delay = NORMAL_PREFIX / hertz if max_delay is None else real_scalar("max_delay", max_delay)
    if not 0 <= delay * hertz <= _MOST_SYMBOLS:
        raise InputError(f"max_delay is {delay:g}, and a symbol lasts {1 / hertz:.3g} s: give 0 or more, in seconds")
    early = 0.0 if min_delay is None else real_scalar("min_delay", min_delay)
    if not -1 <= early * hertz <= 0:
        raise InputError(f"min_delay is {early:g}, and a symbol lasts {1 / hertz:.3g} s: give 0 or less, in seconds")
    spectral = flag("frequency_domain", frequency_domain)
    count = pilots.shape[-1]
    if spectral and count != samples:
        raise InputError(
            f"D has {count} subcarriers and R {samples}: with frequency_domain give R as [F, M, T, P], or leave it out"
        )
    if count > samples:
        raise InputError(f"D has {count} subcarriers, but R only {samples} samples per symbol: give R as [F, M, T, S]")

    shift = half_shift(subcarriers)
    bins, notes = _read_bins(subcarriers, shift, count, None if spectral else samples)
    band = Band(hertz, bins, samples, delay, spectral, early, shift)
    if hertz < _LOW_SPACING and 0 < band.reach < _LEAST_SYMBOLS:
        notes += (f"subcarrier_spacing is only {hertz:g} Hz, so channels are flat over the band: give Hz, not kHz",)
    if not band.independent:
        _check_combs(band, pilots)
    elif count > 1:
        notes += (
            f"the subcarriers are too far apart to resolve a max_delay of {delay:.3g} s: "
            "they share only their activity and angles",
        )
    return band, notes


def half_shift(subcarriers: Any) -> float:
    """0.5 if all ``subcarriers`` lie halfway between two bins, as in LTE's uplink, and otherwise 0."""
    return 0.5 * (subcarriers is not None and bool((real_tensor("subcarriers", subcarriers) % 1 == 0.5).all()))


def _read_bins(subcarriers: Any, shift: float, count: int, size: int | None) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The signed bins of ``count`` subcarriers in an FFT of ``size``, which is None in the frequency domain."""
    if subcarriers is None:
        note = f"no subcarriers given: the {count} of D are taken to be bins 0 to {count - 1} of the {size}"
        return tuple(range(count)), () if size in (None, count) else (note,)
    values = real_tensor("subcarriers", subcarriers) - shift
    values = vector("subcarriers", values, count, f"the FFT bin of each of the {count} in D")
    if not torch.equal(values, values.round()) or values.abs().max() > _MOST_BIN:
        raise InputError(
            "subcarriers holds values that are not FFT bins: give whole numbers, or half-integers throughout, "
            "and not frequencies"
        )
    bins = values.long().cpu()
    if size is not None and (outside := (bins < -(size // 2)) | (bins >= size)).any():
        raise InputError(
            f"subcarriers holds {int(bins[outside][0])}, outside an FFT of {size}: "
            f"give bins from {-(size // 2)} to {size - 1}, with 0 for the carrier"
        )
    if len((bins if size is None else bins % size).unique()) < count:
        raise InputError("subcarriers names one FFT bin twice: give each subcarrier its own")
    if size is None or not _wraps(bins.sort().values, size):
        return tuple(bins.tolist()), ()
    note = f"subcarriers has its guard band in the middle: bins above {size // 2} are taken as negative frequencies"
    return tuple(torch.where(2 * bins >= size, bins - size, bins).tolist()), (note,)


def _wraps(bins: Tensor, size: int) -> bool:
    """Whether sorted ``bins`` are one band about the carrier, in the FFT's own order."""
    below, above = bins[2 * bins < size], bins[2 * bins >= size]
    if not len(below) or not len(above) or bins[0] < 0:
        return False
    return bool(above[0] - below[-1] > bins[0] + size - bins[-1])


def _check_combs(band: Band, pilots: Tensor) -> None:
    """Refuse a comb on which two delays look alike, since the channel between its teeth is then unknown."""
    if (widest := comb_of(band, pilots)) * band.reach > 1 + 1e-6:
        span = "max_delay - min_delay" if band.min_delay else "max_delay"
        raise InputError(
            f"{span} is {band.reach / band.spacing:.3g} s, but pilots {widest} subcarriers apart resolve delays only "
            f"up to {1 / (widest * band.spacing):.3g} s: lower max_delay, or give a denser comb in D"
        )


def comb_of(band: Band, pilots: Tensor) -> int:
    """How many bins apart the teeth of the sparsest comb in ``pilots`` are. It is 0 if all use all subcarriers."""
    bins, order = torch.tensor(band.bins, device=pilots.device).sort()
    used = pilots.ne(0).any(-2).reshape(-1, len(bins))[:, order]
    if used.all() or len(bins) == 1:
        return 0
    last = torch.where(used, bins, -4 * _MOST_BIN).cummax(1).values
    closest = torch.where(used[:, 1:], bins[1:] - last[:, :-1], 8 * _MOST_BIN).amin(1)
    return int((closest * (used.sum(1) > 1)).max())
