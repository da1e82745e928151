"""Alternating between an estimator and the impairments, on a block of frames."""

from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from unfolded_mm.adaptation import dc, frequency, gains, interference, power
from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.adaptation.patterns import scrambled
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture

_MOST_ROUNDS = 6
# Changes are in units of the noise. One below _SETTLED is not worth another run.
_SETTLED, _MISLEADING = 0.015, 0.15


class Impairment(Protocol):
    """What each of this folder's impairments has."""

    def shows(self, evidence: Evidence, corrections: Corrections) -> bool: ...

    def refined(self, evidence: Evidence, corrections: Corrections) -> Step: ...


# In the order of the search, each with those that pass for it while they are not yet corrected.
IMPAIRMENTS: dict[str, tuple[Impairment, tuple[str, ...]]] = {
    "dc": (dc, ()),
    "frequency": (frequency, ()),
    "interference": (interference, ("dc", "frequency")),
    "gains": (gains, ("dc", "interference")),
    "power": (power, ("dc", "frequency", "interference", "gains")),
}


class Found(NamedTuple):
    """The corrections, the capture that states them, and the estimator's result on that."""

    corrections: Corrections
    capture: Capture
    result: Estimate


def search(
    capture: Capture, run: Callable[[Capture], Estimate], kinds: Collection[str], corrections: Corrections
) -> Found:
    """Look for ``kinds`` of impairment, beyond ``corrections``. If there are none, ``run`` is called once."""
    # Random phases show in the bare matched filters, which spares an estimator its slowest run.
    if "gains" in kinds and corrections.gains is None and capture.band is None:
        evidence = Evidence.at_first_sight(capture)
        if scrambled(evidence):
            corrections = gains.refined(evidence, corrections).corrections
    for index in range(_MOST_ROUNDS):
        corrected = corrections.applied(capture)
        found = Found(corrections, corrected, run(corrected))
        if not kinds or index + 1 == _MOST_ROUNDS:
            break
        evidence = Evidence.of(corrected, found.result, capture.devices)
        changes = dict.fromkeys(IMPAIRMENTS, 0.0)
        for kind, (impairment, mimics) in IMPAIRMENTS.items():
            clear = all(changes[other] < _MISLEADING for other in mimics)
            known = getattr(corrections, kind) is not None
            if kind in kinds and (known or (clear and impairment.shows(evidence, corrections))):
                corrections, evidence, changes[kind] = impairment.refined(evidence, corrections)
                changes[kind] = changes[kind] if known else max(changes[kind], _SETTLED)
        if max(changes.values()) < _SETTLED:
            break
    return found
