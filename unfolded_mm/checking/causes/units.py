"""Samples, thresholds or input_power that are not in the units of g and noise_var."""

import math

from unfolded_mm.checking.causes.phrases import above
from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.occupancy import CLOSE_POWER
from unfolded_mm.system.planes import abs2

# Neither fading nor the load of a frame moves a power this far.
FAR_DB = 8.0


def wrong_occupancy(seen: Examination) -> str | None:
    """The samples contradict input_power. The devices' powers say which of the two is wrong."""
    # Cells show the power of a Gaussian input, which a few devices or unequal antennas do not give.
    if abs(math.log(seen.occupancy)) <= CLOSE_POWER + (seen.capture.cells is not None) * seen.peakiness.median():
        return None
    capture, level, db = seen.capture, seen.level, 10 * math.log10(seen.occupancy)
    source = "R has" if capture.cells is None else "the cells' occupancy and the thresholds show"
    finding = f"{source} a power {above(db)} input_power"
    # Whether the signal is as g states, and whether it is off by as much as the samples are.
    if level is not None:
        as_stated, moved = not level.differs(1), not level.differs(1, db)
        if as_stated == moved and abs(db) > FAR_DB:
            as_stated, moved = (near := abs(level.centre) < abs(db) / 2), not near
        db = level.centre if level.differs(db=db) else db
    elif "g" in seen.guessed:
        as_stated, moved = seen.noise.allows(1), seen.noise.allows(seen.occupancy)
    else:
        excess = 10 * float((capture.input_power / capture.expected_power()).log10().mean())
        as_stated, moved = abs(excess) < FAR_DB, abs(excess - db) < FAR_DB

    if as_stated and not moved:
        return f"{finding}: give input_power as the mean |Y|^2 of both parts together, or leave it out"
    if fault := in_deviations(seen):
        return fault
    if moved and not as_stated:
        return other_units(seen, db)
    return f"{finding}: give {scale_of(seen)} in the units of Y, and input_power as its mean |Y|^2"


def wrong_units(seen: Examination, db: float) -> str | None:
    """Whether the scale of the samples is shown to be why devices arrive ``db`` above their predicted power."""
    ratio, capture = 10 ** (db / 10), seen.capture
    if "noise_var" not in seen.guessed:
        if not seen.noise.low / 2**0.5 <= ratio <= seen.noise.high * 2**0.5:
            return None
        if not seen.noise.allows(1):
            return in_deviations(seen) or other_units(seen, db)
    if capture.thresholds is None or not capture.thresholds.any():
        return None
    # Levels in the units of Y bear witness against the thresholds.
    levels_db = 10 * math.log10(float((abs2(capture.samples).double().mean((1, 2)) / capture.input_power).median()))
    if 2 * abs(levels_db + db) < FAR_DB < abs(db):
        return in_deviations(seen) or other_units(seen, db)
    return in_deviations(seen)


def in_deviations(seen: Examination) -> str | None:
    """Whether the thresholds are those for an input of unit variance, per real part or in all."""
    capture = seen.capture
    if capture.cells is None or (capture.thresholds is not None and not capture.thresholds.any()):
        return None
    for power, deviation in ((2, "sqrt(mean |Y|^2 / 2)"), (1, "sqrt(mean |Y|^2)")):
        if (capture.input_power / power).log().abs().median() < CLOSE_POWER / 2:
            return (
                "the thresholds seem to be in standard deviations, not in the units of Y: multiply them by each "
                f"frame's {deviation}"
            )
    return None


def other_units(seen: Examination, db: float) -> str:
    remedy = "them" if seen.capture.cells is not None else "it"
    return (
        f"the received power is {above(db)} what g, D and noise_var predict, as if {scale_of(seen)} were in other "
        f"units, such as ADC counts: multiply {remedy} by about {10 ** (-db / 20):.3g}, and give any input_power in "
        "the units of g"
    )


def scale_of(seen: Examination) -> str:
    """What sets the scale of the samples."""
    capture = seen.capture
    if capture.cells is None:
        return "R"
    return "the thresholds" if capture.thresholds is None or capture.thresholds.any() else "input_power"
