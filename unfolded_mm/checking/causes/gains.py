"""Devices that arrive with another power than g and D predict."""

import math
from collections.abc import Iterator

from torch import Tensor

from unfolded_mm.checking.causes.phrases import above
from unfolded_mm.checking.causes.units import FAR_DB, scale_of, wrong_units
from unfolded_mm.checking.chance import SIGMAS
from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.occupancy import CLOSE_POWER
from unfolded_mm.checking.refit import CAPACITY
from unfolded_mm.system.planes import abs2


def wrong_gains(seen: Examination) -> str | None:
    level = seen.level
    if level is None or not (level.differs() or level.tilted()):
        return _wrong_total(seen)
    finding = f"the detected devices' power is {above(level.centre)} what g and D predict"
    finding = "the detected devices' powers do not follow g" if level.tilted() else finding
    # A reading that mends a small error has to fit more closely, or it could be chance.
    far = abs(level.centre) > FAR_DB
    for factors, cause in _readings(seen, far or level.tilted(1)):
        other = seen.level_with(factors)
        if other is not None and not other.differs(SIGMAS if far else 1) and not other.tilted(SIGMAS / 2):
            return f"{finding}, {cause}"
    if level.tilted():
        return f"{finding}: give g as linear power gains, in the order of the rows of D"
    remedy = f"multiply g by about {10 ** (level.centre / 10):.3g}"
    if "noise_var" in seen.guessed or seen.noise.allows(10 ** (level.centre / 10)):
        remedy += f", or if g is right, check the units of {scale_of(seen)}"
    return wrong_units(seen, level.centre) or f"{finding}: {remedy}"


def unscaled_pilots(seen: Examination) -> str | None:
    """What to say if the scale of the pilots turns out to matter. None if they have unit power."""
    power = _pilot_power(seen)
    if abs(math.log(power)) < CLOSE_POWER:
        return None
    unit_norm = abs(math.log(power * seen.capture.framed_pilots[0, 0].numel())) < CLOSE_POWER / 2
    kind = "unit norm" if unit_norm else f"a mean power of {power:.3g}"
    return f"because the pilots have {kind} and g is for a mean power of 1: multiply D by {power**-0.5:.3g}"


def _readings(seen: Examination, of_g: bool) -> Iterator[tuple[Tensor | float, str]]:
    """The factor by which each usual mistake changes the predicted powers, and its remedy."""
    gains = seen.capture.g.clamp_min(1e-150)
    if cause := unscaled_pilots(seen):
        yield 1 / _pilot_power(seen), cause
    if of_g:
        yield gains, "as if g held amplitudes: give the power gains, g^2"
        yield gains**-0.5, "as if g had been squared: give sqrt(g)"
        yield gains**-2.0, "as if g were a loss: give 1 / g"
    if of_g and gains.median() > 2:
        yield 10 ** (-gains / 10) / gains, "as if g were a loss in dB: give 10^(-g / 10)"
        yield (10 ** (gains / 10) / gains).nan_to_num(posinf=0), "as if g were in dB: give 10^(g / 10)"


def _pilot_power(seen: Examination) -> float:
    powers = abs2(seen.capture.framed_pilots).flatten(2).double().mean(2)
    return float(powers[powers > 0].mean())


def _wrong_total(seen: Examination) -> str | None:
    """With no device clear of the others, the whole can still be more than all would give, or far less than one."""
    energy, loud = seen.total * seen.refit.flat.pilot_length, bool(seen.total.min() > SIGMAS)
    of_all = float((energy * (1 - 1 / seen.total) / seen.snr.sum(1)).median())
    if seen.guessed & {"g", "input_power"} or not of_all > 0:
        return None
    weakest, crowded = seen.snr.where(seen.snr > 0, math.inf).amin(1), seen.load > CAPACITY
    # A crowd looks like noise.
    signal = seen.matched or not seen.white or (crowded and loud)
    if of_all > 2 + 10 / seen.capture.devices and loud and signal:
        bound = "more than all devices give"
    elif 10 * (weakest / energy).log10().min() > 2 * FAR_DB and (seen.matched or (crowded and signal)):
        bound = "less than one device gives"
    else:
        return None
    db = 10 * math.log10(of_all / seen.capture.activity_ratio)
    finding = f"the received power is {above(db)} what g, D and noise_var predict, and {bound}"
    if 2 * abs(db + 10 * math.log10(_pilot_power(seen))) < FAR_DB and (cause := unscaled_pilots(seen)):
        return f"{finding}, {cause}"
    return f"{finding}: give g as linear gains and not in dB, and check the scale of D and of {scale_of(seen)}"
