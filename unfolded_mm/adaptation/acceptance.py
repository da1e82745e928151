"""Whether the corrections that were found are kept."""

import math
from collections.abc import Callable
from dataclasses import replace

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence
from unfolded_mm.adaptation.found import Found
from unfolded_mm.adaptation.risk import Rows, description_length
from unfolded_mm.checking.residual import Residual
from unfolded_mm.system.site import PARALLEL

# The most error that corrections may leave, over that without them. Interferers' free symbols fit some of any noise.
_MOST_ERROR, _WITH_INTERFERERS = 0.93, 0.75
# In frames that are too full to measure that in, they may raise the detected devices by this factor.
_MORE_DEVICES = 1.5
# What channels have in common may exceed what their angles account for by this factor and this margin.
_OF_ANGLES, _MARGIN = 1.2, 0.5


def pays(found: Found, plain: Found, run_with: Callable[[Corrections], Found]) -> bool:
    """The rule for keeping corrections: they must lower the error that the data show in the channels."""
    new = found.corrections.impairments - plain.corrections.impairments
    if found.failures > max(plain.failures, found.capture.frames / 2):
        return False
    if "gains" in new or new <= {"power"}:
        return True  # gains have passed ``are_gains``, and powers change who is detected, not how well
    prior = {name: getattr(found.corrections, name) for name in ("site", "shared_angles")}
    if any(value is not getattr(plain.corrections, name) for name, value in prior.items()):
        plain = run_with(replace(plain.corrections, **prior))  # what a better prior gains is not theirs
    if "timing" in new:
        (length, entries), (stated, _) = description_length(found.residual), description_length(plain.residual)
        shorter = length < stated + entries * math.log(_MOST_ERROR) and 2 * found.failures <= found.capture.frames
        if shorter or new == {"timing"}:
            return shorter
    left = [found.residual, plain.residual]
    # The false alarms of a frame that mm has redone would decide the comparison.
    if found.failures and (solved := ~(found.redone | plain.redone)).any():
        left = [Residual(each.capture.select(solved), each.result.select(solved)) for each in left]
    evidence = [Evidence.of(each, plain.capture.devices) for each in left]
    if any(each.crowded or each.detected.sum() < 2 for each in evidence):
        # No noise can be measured then. An impairment fills a frame with false alarms, and a correction must not.
        return not evidence[0].crowded or bool(found.result.active.sum() < _MORE_DEVICES * plain.result.active.sum())
    after, before = map(Rows.of, evidence)
    most = _WITH_INTERFERERS if "interference" in new else _MOST_ERROR
    return after.typical_noise < most * before.typical_noise  # under one prior, the error follows the noise


def are_gains(found: Found, devices: int, with_site: bool) -> bool:
    """Whether the gains in ``found`` are the antennas' own, and no imitation of another array or of a site.

    They are judged apart from other corrections, on one set of rows: they make channels sparser, and not less noisy.
    """
    gains, capture = found.corrections.gains, found.capture
    if gains is None or not (with_site or gains.imag.any()):
        return True  # with no site to learn, amplitudes that the ADCs have measured are all that can be had of one
    rows = Rows.of(Evidence.of(found.residual, devices))
    if len(rows.values) < 2:
        return False
    if not capture.on_lattice:
        return not gains.all() or rows.risk < _MOST_ERROR * rows.times(gains).risk
    shared, by_angles = rows.shared(capture.array)
    # The rows of one frame leak into each other, the more the fuller it is.
    leak = len(rows.values) / capture.R[0, 0].numel() if len(rows.frame.unique()) == 1 else 0
    # The phases of parallel channels cannot be told from the antennas'.
    return shared < min(_OF_ANGLES * by_angles + _MARGIN + leak, PARALLEL * capture.antennas)
