"""A linear capture as a sparse regression, which is all that the check knows of the waveform."""

import math

import torch
from torch import Tensor

from unfolded_mm.system.band import Band
from unfolded_mm.system.capture import Capture

# Of OFDM, this many neighbouring subcarriers are used, with this many taps in each resolvable delay.
SUBCARRIERS, _OVERSAMPLING = 48, 1.5


def regression(capture: Capture, centre: int | None = None) -> Capture:
    """A narrowband capture of the same samples.

    With OFDM its symbols are the ``used_subcarriers`` of each symbol, and D has a row for each delay of each device.
    """
    if (band := capture.band) is None:
        return capture
    used = used_subcarriers(band, centre)
    width = float(band.frequencies[used[-1]] - band.frequencies[used[0]]) + band.spacing
    span = min(band.reach, 1) / band.spacing
    count = min(math.ceil(_OVERSAMPLING * span * width) + 1, 2 * len(used) - 1)
    taps = band.response(band.min_delay + torch.linspace(0, span, count, device="cpu"))[:, None, used].to(capture.D)
    pilots = (capture.framed_pilots[:, :, None, :, used] * taps).flatten(3).flatten(1, 2)
    samples = band.to_subcarriers(capture.R)[..., used].flatten(2)
    return capture.updated(R=samples, D=pilots, band=None, symbol_times=None)


def used_subcarriers(band: Band, centre: int | None = None) -> Tensor:
    """The indices of those in the middle of the band, or about the one that is number ``centre`` in frequency."""
    start = (len(band.bins) - SUBCARRIERS) // 2 if centre is None else centre - SUBCARRIERS // 2
    start = max(min(start, len(band.bins) - SUBCARRIERS), 0)
    return band.frequencies.argsort()[start : start + SUBCARRIERS]
