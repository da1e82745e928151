"""OFDM samples in another domain, on other subcarriers, or with their prefix."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from unfolded_mm.checking.change import Change
from unfolded_mm.checking.refit import Refit
from unfolded_mm.system.band import Band
from unfolded_mm.system.capture import Capture


def changes(refit: Refit) -> Iterator[Change]:
    capture, band = refit.capture, refit.capture.band
    if band is None:
        return
    fault = "R fits the pilots with the halves of the band swapped, as by fftshift: give each one's bin in subcarriers"
    yield Change(capture.updated(D=capture.D.roll(len(band.bins) // 2, -1)), fault)
    fault = "R holds the subcarriers themselves, not time samples: set frequency_domain"
    if band.size == len(band.bins):
        fault = "R holds time samples, not subcarriers: leave frequency_domain out" if band.frequency_domain else fault
        yield Change(capture.updated(band=replace(band, frequency_domain=not band.frequency_domain)), fault)
    else:
        for spectrum in (capture.R, torch.fft.ifftshift(capture.R, 3)):
            time = torch.fft.ifft(spectrum, norm="ortho")
            yield Change(capture.updated(R=time), f"{fault}, and keep only the {len(band.bins)} that D has")
    if not band.frequency_domain:
        yield from _of_bins(capture, band)
        yield from _of_prefix(capture, band)


def _of_bins(capture: Capture, band: Band) -> Iterator[Change]:
    stated, middle = band.frequencies / band.spacing, band.size // 2
    table = [
        (stated - 1, "one bin lower, as if subcarriers counted from 1: subtract 1, as the carrier is bin 0"),
        (stated + 1, "one bin higher: add 1 to subcarriers"),
        (stated + 0.5, "shifted by half a subcarrier, as in LTE's uplink: add 0.5 to subcarriers"),
        (stated - 0.5, "shifted by half a subcarrier, as in LTE's uplink: subtract 0.5 from subcarriers"),
    ]
    if stated.min() < 0:
        table += [
            (stated + (stated >= 0), "with a gap at DC: add 1 to the subcarriers from 0 up"),
            (stated - (stated <= 0).double(), "with a gap at DC: subtract 1 from the subcarriers from 0 down"),
            (stated - (stated > 0).double(), "with no gap at DC: subtract 1 from the positive subcarriers"),
        ]
    else:
        centre = int(stated.min()) + len(stated) // 2
        table += [
            (stated - shift, f"about the carrier, which is bin 0: subtract {shift} from subcarriers")
            for shift in dict.fromkeys((centre, middle, middle + 1))
        ]
        fault = f"about a gap at DC: subtract {centre} from subcarriers, and add 1 to those from 0 up"
        table.append((stated - centre + (stated >= centre), fault))
    for bins, fault in table:
        moved = replace(band, bins=tuple(bins.floor().long().tolist()), shift=float(bins[0] % 1))
        if len({each % band.size for each in moved.bins}) == len(bins):
            yield Change(capture.updated(band=moved), f"R fits the pilots {fault}")


def _of_prefix(capture: Capture, band: Band) -> Iterator[Change]:
    """A prefix repeats the end of its symbol, so R's autocorrelation shows the true size of the FFT."""
    samples, least = capture.R, max(len(band.bins), (band.size + 1) // 2)
    if least >= band.size:
        return
    spectrum = torch.fft.fft(samples, 2 * band.size).abs().square().mean((0, 1, 2))
    lags = torch.arange(least, band.size, device=samples.device)
    size = int(lags[(torch.fft.ifft(spectrum)[lags].abs() / (band.size - lags).sqrt()).argmax()])
    prefix = band.size - size
    fault = (
        f"R's symbols still have their cyclic prefix: drop the first {prefix} of each one's {band.size} samples, or "
        f"give a stream with fft_size = {size} and cyclic_prefix = {prefix}"
    )
    yield Change(capture.updated(R=samples[..., prefix:], band=replace(band, size=size)), fault)
