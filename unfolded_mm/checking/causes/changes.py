"""The table of simple changes to D and R that would mend a usual mistake, each with the fault that it names."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_mm.checking.frames import Frames
from unfolded_mm.system.band import Band

_FEWEST_FRAMES = 4


class Change(NamedTuple):
    """The ``frames`` as they would be without the ``fault``.

    Attributes:
        centre: with OFDM, the subcarrier about which the change shows, in order of frequency, if not the middle one.
        fitted: how many numbers were fitted to the data to find it.
    """

    frames: Frames
    fault: str
    centre: int | None = None
    fitted: int = 0


def changed(frames: Frames, samples: Tensor | None = None, **attributes: Any) -> Frames:
    """With other ``samples`` [F, T, S, M], or other attributes of the capture."""
    samples = frames.samples if samples is None else samples.flatten(1, 2)
    return replace(frames, samples=samples, capture=frames.capture.updated(**attributes))


def by_symbol(frames: Frames) -> Tensor:
    """The samples as [F, T, S, M]. Narrowband has S = 1."""
    return frames.samples.unflatten(1, (frames.capture.pilot_length, -1))


def fixed_changes(frames: Frames) -> Iterator[Change]:
    yield from _of_parts(frames)
    yield from _of_order(frames)
    if (band := frames.capture.band) is not None:
        yield from _of_domain(frames, band)
        if not band.frequency_domain:
            yield from _of_bins(frames, band)
            yield from _of_prefix(frames, band)


def _of_parts(frames: Frames) -> Iterator[Change]:
    """Swapping I and Q, or negating one, conjugates R but for a constant phase, which the channels absorb."""
    samples, conjugate = by_symbol(frames), changed(frames, D=frames.capture.D.conj())
    if frames.capture.band is None:
        yield Change(
            conjugate,
            "R fits the conjugate of the pilots, so either D is conjugated (as by MATLAB's ' for .') or R has I and Q "
            "swapped or one negated: conjugate D in the first case, and mend R in the second",
        )
    else:  # a conjugate also mirrors the subcarriers or the delays, which tells R's from D's
        yield Change(conjugate, "R fits the conjugate of the pilots: conjugate D")
        fault = "the conjugate of R fits the pilots, so R has I and Q swapped or one negated: mend R"
        yield Change(changed(frames, samples.conj().resolve_conj()), fault)
    axis = 1 if frames.capture.band is None else 2
    for late, early, moved in (
        ("Q", "I", torch.complex(samples.real, samples.imag.roll(-1, axis))),
        ("I", "Q", torch.complex(samples.real.roll(-1, axis), samples.imag)),
    ):
        fault = f"{late} is a sample behind {early} in R: advance {late} by one sample before joining the two"
        yield Change(changed(frames, moved), fault)


def _of_order(frames: Frames) -> Iterator[Change]:
    capture, samples = frames.capture, by_symbol(frames)
    ofdm = capture.band is not None
    fault = "R fits the pilots reversed in time: reverse the symbols of D"
    yield Change(changed(frames, D=capture.D.flip(-1 - ofdm)), fault)
    for shift, side in ((1, "early"), (-1, "late")) if capture.pilot_length > 2 else ():
        fault = f"R starts one symbol too {side} for the pilots: cut it anew, and count pilot_symbols from 0"
        yield Change(changed(frames, D=capture.D.roll(shift, -1 - ofdm)), fault)
    if not ofdm and capture.pilot_length == capture.devices:
        fault = "R fits the transpose of D: give D as [N, T], or state --axes D=TN"
        yield Change(changed(frames, D=capture.D.mT), fault)
    if ofdm and capture.pilot_length > 1:
        fault = "R's samples run over the symbols before they run within one: swap T and S where R is reshaped"
        yield Change(changed(frames, frames.samples.unflatten(1, (-1, capture.pilot_length)).transpose(1, 2)), fault)
    for order in list(permutations(range(4)))[1:]:
        moved = samples.permute(order)
        size = moved.shape[2]
        fits = moved.shape[1] == capture.pilot_length and (size == samples.shape[2] or _holds(capture.band, size))
        movable = order[0] == 0 or (capture.frames >= _FEWEST_FRAMES and capture.D.ndim < capture.R.ndim)
        if fits and movable and all(samples.shape[axis] > 1 for place, axis in enumerate(order) if place != axis):
            # What each of R's axes F, M, T and S really runs over.
            letters = "".join("FTSM"[order.index(axis)] for axis in (0, 3, 1, 2)[: 3 + ofdm])
            read = "FMTS"[: 3 + ofdm]
            how = "along its antennas" if order[1] == 3 else "with its axes in another order"
            fault = (
                f"R fits the pilots {how}, as if the axes read as {read} were {letters}: "
                "transpose it, or state its order with --axes"
            )
            yield Change(changed(frames, moved, band=capture.band and replace(capture.band, size=size)), fault)


def _holds(band: Band | None, size: int) -> bool:
    return band is not None and not band.frequency_domain and max(band.bins) - min(band.bins) < size


def _of_domain(frames: Frames, band: Band) -> Iterator[Change]:
    samples = by_symbol(frames)
    fault = "R fits the pilots with the halves of the band swapped, as by fftshift: give each one's bin in subcarriers"
    yield Change(changed(frames, D=frames.capture.D.roll(len(band.bins) // 2, -1)), fault)
    fault = "R holds the subcarriers themselves, not time samples: set frequency_domain"
    if band.size == len(band.bins):
        fault = "R holds time samples, not subcarriers: leave frequency_domain out" if band.frequency_domain else fault
        yield Change(changed(frames, band=replace(band, frequency_domain=not band.frequency_domain)), fault)
        return
    for spectrum in (samples, torch.fft.ifftshift(samples, 2)):
        time = torch.fft.ifft(spectrum, dim=2, norm="ortho")
        yield Change(changed(frames, time), f"{fault}, and keep only the {len(band.bins)} that D has")


def _of_bins(frames: Frames, band: Band) -> Iterator[Change]:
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
            yield Change(changed(frames, band=moved), f"R fits the pilots {fault}")


def _of_prefix(frames: Frames, band: Band) -> Iterator[Change]:
    """A prefix repeats the end of its symbol, so R's autocorrelation shows the true size of the FFT."""
    samples, least = by_symbol(frames), max(len(band.bins), (band.size + 1) // 2)
    if least >= band.size:
        return
    spectrum = torch.fft.fft(samples, 2 * band.size, dim=2).abs().square().mean((0, 1, 3))
    lags = torch.arange(least, band.size, device=samples.device)
    size = int(lags[(torch.fft.ifft(spectrum)[lags].abs() / (band.size - lags).sqrt()).argmax()])
    prefix = band.size - size
    fault = (
        f"R's symbols still have their cyclic prefix: drop the first {prefix} of each one's {band.size} samples, or "
        f"give a stream with fft_size = {size} and cyclic_prefix = {prefix}"
    )
    yield Change(changed(frames, samples[:, :, prefix:], band=replace(band, size=size)), fault)
