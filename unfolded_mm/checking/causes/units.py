"""Samples, thresholds or input_power that are not in the units of g and noise_var."""

import math

from unfolded_mm.checking.causes.words import above
from unfolded_mm.checking.evidence import SIGMAS, Evidence
from unfolded_mm.system.planes import abs2


def wrong_occupancy(evidence: Evidence) -> str | None:
    """The samples contradict input_power. The devices' powers say which of the two is wrong."""
    if not evidence.occupancy_is_off:
        return None
    capture, level, db = evidence.capture, evidence.level, 10 * math.log10(evidence.occupancy)
    source = "R has" if capture.cells is None else "the cells' occupancy and the thresholds show"
    finding = f"{source} a power {above(db)} input_power"
    if "g" in evidence.guessed and evidence.noise.allows(1) == evidence.noise.allows(evidence.occupancy):
        return f"{finding}: give {scale_of(evidence)} and input_power in the units of Y, or leave input_power out"
    if level is not None:
        stated_is_wrong = abs(level.centre) < abs(db) / 2
        db = level.centre if level.differs(SIGMAS, db) else db
    elif "g" in evidence.guessed:
        stated_is_wrong = evidence.noise.allows(1)
    else:
        stated_is_wrong = abs(10 * float((capture.input_power / capture.expected_power()).log10().mean())) < abs(db) / 2
    if stated_is_wrong:
        return f"{finding}: give input_power as the mean |Y|^2 of both parts together, or leave it out"
    return in_deviations(evidence) or other_units(evidence, db)


def wrong_units(evidence: Evidence, db: float) -> str | None:
    """Whether the scale of the samples is shown to be why devices arrive ``db`` above their predicted power."""
    ratio, capture = 10 ** (db / 10), evidence.capture
    if "noise_var" not in evidence.guessed:
        if not any(evidence.noise.allows(ratio * slack) for slack in (0.7, 1, 1.4)):
            return None
        if not evidence.noise.allows(1):
            return in_deviations(evidence) or other_units(evidence, db)
    if capture.thresholds is None or not capture.thresholds.any():
        return None
    # Levels in the units of Y bear witness against the thresholds.
    levels_db = 10 * math.log10(float((abs2(capture.samples).double().mean((1, 2)) / capture.input_power).median()))
    if abs(levels_db + db) < 4 and abs(db) > 8:
        return in_deviations(evidence) or other_units(evidence, db)
    return in_deviations(evidence)


def in_deviations(evidence: Evidence) -> str | None:
    """Whether the thresholds are those for an input of unit variance, per real part or in all."""
    capture = evidence.capture
    if capture.cells is None or (capture.thresholds is not None and not capture.thresholds.any()):
        return None
    for power, deviation in ((2, "sqrt(mean |Y|^2 / 2)"), (1, "sqrt(mean |Y|^2)")):
        if (capture.input_power / power).log().abs().quantile(0.5) < 0.12:
            return (
                "the thresholds seem to be in standard deviations, not in the units of Y: multiply them by each "
                f"frame's {deviation}"
            )
    return None


def other_units(evidence: Evidence, db: float) -> str:
    remedy = "them" if evidence.capture.cells is not None else "it"
    return (
        f"the received power is {above(db)} what g, D and noise_var predict, as if {scale_of(evidence)} were in other "
        f"units, such as ADC counts: multiply {remedy} by about {10 ** (-db / 20):.3g}, and give any input_power in "
        "the units of g"
    )


def scale_of(evidence: Evidence) -> str:
    """What sets the scale of the samples."""
    capture = evidence.capture
    if capture.cells is None:
        return "R"
    return "the thresholds" if capture.thresholds is None or capture.thresholds.any() else "input_power"
