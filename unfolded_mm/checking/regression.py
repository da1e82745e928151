"""Frames as a sparse regression, which is all that the search and the fits know of the waveform."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.checking.frames import Frames
from unfolded_mm.system.band import Band
from unfolded_mm.system.planes import energies

# With more columns than this share of the rows, too little is left to measure the noise by.
_CROWDED, _MOST_COLUMNS = 0.6, 400
# Of OFDM, this many neighbouring subcarriers are used, with this many taps in each resolvable delay.
_SUBCARRIERS, _OVERSAMPLING = 48, 1.5


@dataclass(frozen=True, eq=False)
class Design:
    """``samples`` = ``columns`` x + noise of variance 1, where only the rows of x of active devices are not zero.

    Attributes:
        samples: complex [F, T, M]. With OFDM the rows are symbols times subcarriers.
        columns: of unit length, complex [F, T, N taps]. They are each device's pilot, or with OFDM its delayed copies.
        snr: the mean energy per antenna that g and D give an active device, float64 [F, N].
        thermal: the share of the noise that is not the ADC's, [F].
    """

    samples: Tensor
    columns: Tensor
    snr: Tensor
    thermal: Tensor

    @classmethod
    def of(cls, frames: Frames, centre: int | None = None) -> "Design":
        """With OFDM, on the subcarriers about the ``centre`` that ``used_subcarriers`` takes."""
        samples, pilots, band = frames.samples, frames.capture.framed_pilots, frames.capture.band
        if band is None:
            columns = pilots
        else:
            responses = _taps(band, used := used_subcarriers(band, centre)).to(pilots)
            samples = band.to_subcarriers(samples.unflatten(1, (-1, band.size)), 2)[:, :, used].flatten(1, 2)
            columns = (pilots[:, :, None, :, used] * responses[:, None]).flatten(3).flatten(1, 2)
        energy = energies(columns)
        columns = columns * torch.where(energy > 0, energy.rsqrt(), 0)[..., None]
        snr = frames.gains * energy.unflatten(1, (pilots.shape[1], -1))[..., 0]
        return cls(samples, columns.mT.expand(len(samples), -1, -1), snr, frames.thermal)

    @property
    def rows(self) -> int:
        return self.samples.shape[1]

    @property
    def taps(self) -> int:
        """The columns of each device."""
        return self.columns.shape[2] // self.snr.shape[1]

    @property
    def capacity(self) -> int:
        """The most columns that are fitted to a frame."""
        return min(int(_CROWDED * self.rows), _MOST_COLUMNS)


def used_subcarriers(band: Band, centre: int | None = None) -> Tensor:
    """The indices of those in the middle of the band, or about the one that is number ``centre`` in frequency."""
    start = (len(band.bins) - _SUBCARRIERS) // 2 if centre is None else centre - _SUBCARRIERS // 2
    start = max(min(start, len(band.bins) - _SUBCARRIERS), 0)
    return torch.tensor(band.bins, device="cpu").argsort()[start : start + _SUBCARRIERS]


def _taps(band: Band, used: Tensor) -> Tensor:
    """The response of the subcarriers ``used`` [P'] to each delay, [taps, P']."""
    bins, reach = torch.tensor(band.bins, device="cpu")[used], min(band.reach, 1)
    count = min(math.ceil(_OVERSAMPLING * reach * float(bins[-1] - bins[0] + 1)) + 1, 2 * len(bins) - 1)
    delays = torch.linspace(0, reach, count, dtype=torch.float64, device="cpu") + band.min_delay * band.spacing
    return torch.exp(-2j * math.pi * delays[:, None] * bins)
