"""Devices that arrive with another power than g and D predict."""

import math
import statistics
from collections.abc import Iterator

import numpy as np

from unfolded_mm.checking.causes.phrases import above
from unfolded_mm.checking.causes.units import scale_of, wrong_units
from unfolded_mm.checking.examination import MATCHED, SIGMAS, UNCROWDED, Examination
from unfolded_mm.checking.received_power import Level
from unfolded_mm.system.planes import abs2


def wrong_gains(seen: Examination) -> str | None:
    level = seen.level
    if level is None:
        return _wrong_total(seen)
    if not (seen.level_is_off or level.tilted(SIGMAS)):
        return None
    finding = f"the detected devices' power is {above(level.centre)} what g and D predict"
    if level.tilted(SIGMAS):
        finding = "the detected devices' powers do not follow g"
    # A reading that mends a small error has to fit more closely, or it could be chance.
    sigmas = SIGMAS if abs(level.centre) > 10 else SIGMAS / 2
    for factors, cause in _readings(seen, level):
        other = Level.of(seen.fits, factors)
        if other is not None and not other.differs(sigmas) and not other.tilted(SIGMAS / 2):
            return f"{finding}, {cause}"
    if level.tilted(SIGMAS):
        return f"{finding}: give g as linear power gains, in the order of the rows of D"
    return wrong_units(seen, level.centre) or f"{finding}: {_rescale(seen, level.centre)}"


def _readings(seen: Examination, level: Level) -> Iterator[tuple[np.ndarray, str]]:
    """The factors [F, N] by which each usual mistake changes the predicted powers, and its remedy."""
    capture = seen.capture
    gains = capture.g.expand(capture.frames, -1).numpy(force=True).clip(1e-150)
    if cause := unscaled_pilots(seen):
        yield np.full_like(gains, 1 / _pilot_power(seen)), cause
    # With equal gains, one of these would fit a small error by chance.
    if abs(level.slope) > SIGMAS / 2 * level.slope_error or abs(level.centre) > 15:
        if np.median(gains) > 3 and gains.max() < 300:
            yield 10 ** (-gains / 10) / gains, "as if g were a loss in dB: give 10^(-g / 10)"
            yield 10 ** (gains / 10) / gains, "as if g were in dB: give 10^(g / 10)"
        yield gains, "as if g held amplitudes: give the power gains, g^2"
        yield gains**-0.5, "as if g had been squared: give sqrt(g)"
        yield gains**-2.0, "as if g were a loss: give 1 / g"


def unscaled_pilots(seen: Examination) -> str | None:
    """What to say if the scale of the pilots turns out to matter. None if they have unit power."""
    power = _pilot_power(seen)
    if abs(math.log(power)) < 0.3:
        return None
    energy = power * seen.capture.framed_pilots[0, 0].numel()
    kind = "unit norm" if abs(math.log(energy)) < 0.1 else f"a mean power of {power:.3g}"
    return f"because the pilots have {kind} and g is for a mean power of 1: multiply D by {power**-0.5:.3g}"


def _pilot_power(seen: Examination) -> float:
    powers = abs2(seen.capture.framed_pilots).flatten(2).double().mean(2)
    return float(powers[powers > 0].mean())


def _rescale(seen: Examination, db: float) -> str:
    remedy = f"multiply g by about {10 ** (db / 10):.3g}"
    if "noise_var" in seen.guessed or seen.noise.allows(10 ** (db / 10)):
        return f"{remedy}, or if g is right, check the units of {scale_of(seen)}"
    return remedy


def _wrong_total(seen: Examination) -> str | None:
    """With no device clear of the others, the whole can still be more than all would give, or far less than one."""
    if seen.guessed & {"g", "input_power"}:
        return None
    rows, fits, crowded = seen.design.rows, seen.fits, seen.load > UNCROWDED
    matched, loud = seen.match > MATCHED, all(fit.total > 3 for fit in fits)
    of_all = statistics.median((fit.total - 1) * rows / fit.snr.sum() for fit in fits)
    of_weakest = max(fit.total * rows / fit.snr[fit.snr > 0].min() for fit in fits)
    if of_all > 1.5 and loud and (matched or not seen.white):
        bound = "more than all devices give"
    elif of_all > 0 and of_weakest < 0.03 and (matched or (crowded and (loud or not seen.white))):
        bound = "less than one device gives"
    elif of_all > 0 and crowded and "noise_var" not in seen.guessed and seen.noise.low > 1.5:
        return _unresolved(seen, of_all, "a crowd looks like noise", "check each of them, and activity_ratio")
    else:
        return None
    remedy = f"give g as linear gains and not in dB, and check the scale of D and of {scale_of(seen)}"
    return _unresolved(seen, of_all, bound, remedy)


def _unresolved(seen: Examination, of_all: float, remark: str, remedy: str) -> str:
    db = 10 * math.log10(of_all / seen.capture.activity_ratio)
    finding = f"the received power is {above(db)} what g, D and noise_var predict, and {remark}"
    if abs(db + 10 * math.log10(_pilot_power(seen))) < 3 and (cause := unscaled_pilots(seen)):
        return f"{finding}, {cause}"
    return f"{finding}: {remedy}"
