"""OFDM pilots that differ only by a delay, as cyclic shifts do. A late path of one is then an early one of another."""

import torch
from torch import Tensor

from unfolded_mm.checking.causes.phrases import named
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, chirps, unit_rows

# Two pilots are the same if their squared correlation reaches this at some delay, on a grid this fine.
_SAME, _OVERSAMPLING = 0.98, 16
_MOST_PAIRS = 4096


@torch.no_grad()
def ambiguity_notes(capture: Capture) -> tuple[str, ...]:
    """Which devices the first frame's pilots cannot tell apart within ``max_delay``, and what value would."""
    band = capture.band
    if band is None or band.independent:
        return ()
    pilots = capture.framed_pilots[0].cpu()
    pilots = unit_rows(pilots.flatten(1)).view_as(pilots)
    places = torch.tensor(band.bins, device="cpu") - min(band.bins)
    if not len(pairs := _candidates(pilots, places)):
        return ()
    products = torch.stack([torch.linalg.vecdot(pilots[first], pilots[second], dim=0) for first, second in pairs])
    likeness = abs2(_over_delays(products, places, _OVERSAMPLING))
    peaks = (likeness > _SAME) & (likeness >= likeness.roll(1, 1)) & (likeness >= likeness.roll(-1, 1))
    delays = torch.fft.fftfreq(likeness.shape[1], band.spacing, device="cpu").abs()
    apart = torch.where(peaks, delays, torch.inf).amin(1)
    if not (confused := (apart > 0) & (apart < band.reach / band.spacing)).any():
        return ()
    least = float(apart[confused].min())
    return (
        f"within max_delay = {band.max_delay:.3g} s, only their angles tell apart devices "
        f"{named(pairs[confused].tolist())}, whose pilots differ by a delay of as little as {least:.3g} s: "
        f"if no path is that late, set max_delay to {0.95 * least + band.min_delay:.2g} or less",
    )


def _candidates(pilots: Tensor, places: Tensor) -> Tensor:
    """Pairs [n, 2] that share a fingerprint which no delay changes: the fourth moment of a correlation over delays."""
    probes = chirps((2, 1, *pilots.shape[1:]), pilots)
    prints = abs2(_over_delays((pilots * probes).sum(2), places, 2)).square().mean(2).log().T.nan_to_num(neginf=0)
    alike = torch.cdist(prints, prints, p=torch.inf) < 1e-4
    return alike.triu(1).nonzero()[:_MOST_PAIRS]


def _over_delays(spectra: Tensor, places: Tensor, oversampling: int) -> Tensor:
    padded = spectra.new_zeros(*spectra.shape[:-1], oversampling * (int(places.max()) + 1))
    return torch.fft.fft(padded.index_copy_(-1, places, spectra))
