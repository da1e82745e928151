"""Devices that arrive with another power than g and D predict."""

import math
import statistics
from collections.abc import Iterator

import numpy as np

from unfolded_mm.checking.causes.units import scale_of, wrong_units
from unfolded_mm.checking.causes.words import above
from unfolded_mm.checking.evidence import SIGMAS, Evidence
from unfolded_mm.checking.level import Level
from unfolded_mm.system.planes import abs2


def wrong_gains(evidence: Evidence) -> str | None:
    level = evidence.level
    if level is None or not (evidence.level_is_off or level.tilted(SIGMAS)):
        return _too_loud(evidence)
    finding = f"the detected devices' power is {above(level.centre)} what g and D predict"
    if level.tilted(SIGMAS):
        finding = "the detected devices' powers do not follow g"
    for factors, cause in _readings(evidence, level):
        other = Level.of(evidence.fits, factors)
        if other is not None and not other.differs(SIGMAS / 2) and not other.tilted(SIGMAS / 2):
            return f"{finding}, {cause}"
    if level.tilted(SIGMAS):
        return f"{finding}: give g as linear power gains, in the order of the rows of D"
    return wrong_units(evidence, level.centre) or f"{finding}: {_rescale(evidence, level.centre)}"


def _readings(evidence: Evidence, level: Level) -> Iterator[tuple[np.ndarray, str]]:
    """The factors [F, N] by which each usual mistake changes the predicted powers, and its remedy."""
    capture = evidence.capture
    gains = capture.g.expand(capture.frames, -1).numpy(force=True).clip(1e-150)
    if cause := unscaled_pilots(evidence):
        yield np.full_like(gains, 1 / _pilot_power(evidence)), cause
    # With equal gains, one of these would fit a small error by chance.
    if abs(level.slope) > SIGMAS / 2 * level.slope_error or abs(level.centre) > 15:
        if np.median(gains) > 3 and gains.max() < 300:
            yield 10 ** (-gains / 10) / gains, "as if g were a loss in dB: give 10^(-g / 10)"
            yield 10 ** (gains / 10) / gains, "as if g were in dB: give 10^(g / 10)"
        yield gains, "as if g held amplitudes: give the power gains, g^2"
        yield gains**-0.5, "as if g had been squared: give sqrt(g)"
        yield gains**-2.0, "as if g were a loss: give 1 / g"


def unscaled_pilots(evidence: Evidence) -> str | None:
    """What to say if the scale of the pilots turns out to matter. None if they have unit power."""
    power = _pilot_power(evidence)
    if abs(math.log(power)) < 0.3:
        return None
    kind = (
        "unit norm"
        if abs(math.log(power * evidence.capture.framed_pilots[0, 0].numel())) < 0.1
        else f"a mean power of {power:.3g}"
    )
    return f"because the pilots have {kind} and g is for a mean power of 1: multiply D by {power**-0.5:.3g}"


def _pilot_power(evidence: Evidence) -> float:
    powers = abs2(evidence.capture.framed_pilots).flatten(2).double().mean(2)
    return float(powers[powers > 0].mean())


def _rescale(evidence: Evidence, db: float) -> str:
    remedy = f"multiply g by about {10 ** (db / 10):.3g}"
    if "noise_var" in evidence.guessed or evidence.noise.allows(10 ** (db / 10)):
        return f"{remedy}, or if g is right, check the units of {scale_of(evidence)}"
    return remedy


def _too_loud(evidence: Evidence) -> str | None:
    """Where no device is clear of the others, the whole can still be more than all of them together would give."""
    if evidence.guessed & {"g", "input_power"} or evidence.white:
        return None
    symbols, activity = evidence.design.rows, evidence.capture.activity_ratio
    excess = statistics.median((fit.total - 2) * symbols / fit.snr.sum() for fit in evidence.fits)
    if evidence.level is not None or excess < 1.5:
        return None
    db = 10 * math.log10(excess / activity)
    finding = f"the received power is {above(db)} what g, D and noise_var predict, and more than all devices give"
    if abs(db + 10 * math.log10(_pilot_power(evidence))) < 3 and (cause := unscaled_pilots(evidence)):
        return f"{finding}, {cause}"
    return f"{finding}: check the scale of each, and the units of {scale_of(evidence)}"
