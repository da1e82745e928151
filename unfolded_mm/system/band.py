"""The subcarriers of an OFDM capture, and the unitary map between them and what the ADCs sample."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.system.tensors import real_tensor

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
        max_delay: delays lie from 0 to this many seconds.
        frequency_domain: whether the samples are the subcarriers themselves.
    """

    spacing: float
    bins: tuple[int, ...]
    size: int
    max_delay: float
    frequency_domain: bool = False

    @property
    def frequencies(self) -> Tensor:
        return torch.tensor(self.bins, dtype=torch.float64) * self.spacing

    @property
    def reach(self) -> float:
        """``max_delay`` in symbols. Subcarriers 1 / reach bins apart are independent."""
        return self.max_delay * self.spacing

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
        return torch.fft.ifft(spectrum, dim=dim, norm="ortho")

    def to_subcarriers(self, samples: Tensor, dim: int = -1) -> Tensor:
        """The adjoint: complex [..., S] to [..., P]."""
        if self.frequency_domain:
            return samples
        return torch.fft.fft(samples, dim=dim, norm="ortho").index_select(dim, self._places(samples))

    def _places(self, like: Tensor) -> Tensor:
        return torch.tensor(self.bins, device=like.device) % self.size


def read_band(
    samples: int, pilots: Tensor, spacing: Any, subcarriers: Any, max_delay: Any, frequency_domain: Any
) -> tuple[Band, tuple[str, ...]]:
    """The band that a capture's keys state, for ``samples`` per symbol and ``pilots`` [..., N, T, P], with notes."""
    hertz = _scalar("subcarrier_spacing", spacing)
    if hertz <= 0:
        raise InputError(f"subcarrier_spacing is {hertz:g}: give a spacing above 0, in Hz")
    delay = NORMAL_PREFIX / hertz if max_delay is None else _scalar("max_delay", max_delay)
    if not 0 <= delay * hertz <= _MOST_SYMBOLS:
        raise InputError(f"max_delay is {delay:g}, and a symbol lasts {1 / hertz:.3g} s: give 0 or more, in seconds")
    flag = 0.0 if frequency_domain is None else _scalar("frequency_domain", frequency_domain)
    if flag not in (0, 1):
        raise InputError(f"frequency_domain is {flag:g}: give true or false")
    count = pilots.shape[-1]
    if flag and count != samples:
        raise InputError(
            f"D has {count} subcarriers and R {samples}: with frequency_domain give R as [F, M, T, P], or leave it out"
        )
    if count > samples:
        raise InputError(f"D has {count} subcarriers, but R only {samples} samples per symbol: give R as [F, M, T, S]")

    bins, notes = _read_bins(subcarriers, count, None if flag else samples)
    band = Band(hertz, bins, samples, delay, bool(flag))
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


def _scalar(name: str, value: Any) -> float:
    values = real_tensor(name, value)
    if values.numel() != 1:
        raise InputError(f"{name} has shape {list(values.shape)}: give one value")
    return float(values)


def _read_bins(subcarriers: Any, count: int, size: int | None) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The signed bins of ``count`` subcarriers in an FFT of ``size``, which is None in the frequency domain."""
    if subcarriers is None:
        note = f"no subcarriers given: the {count} of D are taken to be bins 0 to {count - 1} of the {size}"
        return tuple(range(count)), () if size in (None, count) else (note,)
    values = real_tensor("subcarriers", subcarriers)
    if values.squeeze().ndim > 1 or values.numel() != count:
        raise InputError(f"subcarriers has shape {list(values.shape)}: give the FFT bin of each of the {count} in D")
    if not torch.equal(values, values.round()) or values.abs().max() > _MOST_BIN:
        raise InputError("subcarriers holds values that are not FFT bins: give whole numbers, not frequencies")
    bins = values.flatten().long().cpu()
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
    bins, order = torch.tensor(band.bins, device=pilots.device).sort()
    used = pilots.ne(0).any(-2).reshape(-1, len(bins))[:, order]
    if used.all():
        return
    last = torch.where(used, bins, -4 * _MOST_BIN).cummax(1).values
    closest = torch.where(used[:, 1:], bins[1:] - last[:, :-1], 8 * _MOST_BIN).amin(1)
    widest = int((closest * (used.sum(1) > 1)).max())
    if widest * band.reach > 1 + 1e-6:
        raise InputError(
            f"max_delay is {band.max_delay:.3g} s, but pilots {widest} subcarriers apart resolve delays only up to "
            f"{1 / (widest * band.spacing):.3g} s: lower max_delay, or give a denser comb in D"
        )
