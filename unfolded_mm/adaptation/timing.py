"""Timing, with OFDM: paths outside the stated delays, and a delay at each antenna."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation import antenna_delays
from unfolded_mm.adaptation.corrections import Corrections, Timing
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.adaptation.responses import Responses
from unfolded_mm.system.band import Band, comb_of
from unfolded_mm.system.modes import correlation

# The windows that are tried: their starts and widths, over the current width.
_STARTS, _WIDTHS = torch.arange(-32, 33, dtype=torch.float64, device="cpu") / 32, (1.0, 1.25, 1.5)
# A new window must gain so many nats for each channel and antenna, and a later step that share of it.
_GAIN, _LATER = 1.0, 0.3
# Delays that merely start this share of the window late, as those of distant devices do, are as stated.
_USUAL_LATENESS = 0.25
# A window much wider than the stated one could fit any misread pilots.
_MOST_WIDENING, _SUBCARRIERS = 2.3, 48


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    responses = Responses.of(evidence)
    return responses is not None and (_moved(evidence, responses, Timing()) is not None or _unaligned(responses, None))


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    timing, change = corrections.timing or Timing(), 0.0
    if (responses := Responses.of(evidence)) is None:
        return Step(corrections, evidence, change)
    if _unaligned(responses, timing):
        step, change = antenna_delays.step(responses, timing.antennas is None)
        timing = replace(timing, antennas=step if timing.antennas is None else timing.antennas + step)
        responses = responses.less(step)
    if (moved := _moved(evidence, responses, timing)) is not None:
        timing, change = moved, change + 1
    return Step(replace(corrections, timing=timing) if change else corrections, evidence, change)


def described(window: Tensor | None, antennas: Tensor | None, stated: Band) -> list[str]:
    found = []
    if window is not None:
        first, last = window.tolist()
        early = first < stated.min_delay
        where = f"early paths, from {first * 1e6:.2f} us" if early else f"late paths, from {first * 1e6:.2f} us"
        found.append(f"timing: {where} to {last * 1e6:.2f} us at the latest (min_delay and max_delay can state that)")
    if antennas is not None:
        spread, samples = float(antennas.square().mean().sqrt()), stated.size * stated.spacing
        found.append(f"timing: antenna delays of {spread * 1e9:.3g} ns rms, or {spread * samples:.2f} samples")
    return found


def _unaligned(responses: Responses, timing: Timing | None) -> bool:
    if responses.capture.antenna_delays is not None:  # which are either stated, or found already
        return timing is not None and timing.antennas is not None
    return antenna_delays.show(responses)


def _moved(evidence: Evidence, responses: Responses, timing: Timing) -> Timing | None:
    """``timing`` with the window of delays under whose prior the responses are likeliest, if that gains enough."""
    band = responses.band
    middle = slice(start := max(len(responses.frequencies) - _SUBCARRIERS, 0) // 2, start + _SUBCARRIERS)
    rows, frequencies = responses.values[..., middle].flatten(0, 1), responses.frequencies[middle].cpu()
    covariance, apart = (
        (rows.T @ rows.conj() / len(rows)).cpu().to(torch.complex128),
        frequencies[:, None] - frequencies,
    )
    # A max_delay of 0 has no width to go by, but the band's resolution does.
    span = max(band.reach / band.spacing, 0.25 / float(apart.max()))
    starts, noise = band.min_delay + span * _STARTS, responses.noise * torch.eye(len(apart), device="cpu")
    aligned = covariance * torch.exp(2j * math.pi * starts[:, None, None] * apart)

    def likelihood(width: float) -> Tensor:
        factor = torch.linalg.cholesky(correlation(apart * width) + noise)
        return -(aligned * torch.cholesky_inverse(factor).mT).sum((1, 2)).real - 2 * factor.diagonal().real.log().sum()

    comb = max(comb_of(band, evidence.problem.capture.framed_pilots[:1]), 1)
    widest = min(_MOST_WIDENING / timing.widening, 1 / (comb * span * band.spacing))
    factors = [factor for factor in _WIDTHS if factor == 1 or factor < widest]
    scores = torch.stack([likelihood(span * factor) for factor in factors])
    # On a comb, delays that are a period apart look alike. The nearest is taken.
    scores = scores.masked_fill((starts - band.min_delay).abs() * comb * band.spacing > 0.5, -math.inf)
    width, start = divmod(int(scores.argmax()), len(starts))
    gain = float(scores.max() - likelihood(band.reach / band.spacing)[len(starts) // 2])
    first, factor = float(starts[start]), factors[width]
    usual = timing.window is None and factor == 1 and 0 <= _STARTS[start] < _USUAL_LATENESS
    if usual or gain < _GAIN * (1 if timing.window is None else _LATER):
        return None
    return replace(timing, window=(first, first + span * factor), widening=timing.widening * factor)
