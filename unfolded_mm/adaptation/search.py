"""Alternating between an estimator and the impairments, on a block of frames."""

from collections.abc import Callable, Collection
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from unfolded_mm.adaptation import dc, frequency, gains, interference, power
from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.adaptation.gain_tests import scrambled
from unfolded_mm.checking.residual import Residual
from unfolded_mm.estimators.base import Estimate, patched
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture

_MOST_ROUNDS, _GLANCE = 7, 4
# When only these still change, only the frames in which they do are run again.
_BY_DEVICE = frozenset({"frequency", "power"})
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


class _Found(NamedTuple):
    corrections: Corrections
    capture: Capture
    result: Estimate


class Found(_Found):
    """The corrections, the capture that states them, and the estimator's result on that."""

    @cached_property
    def residual(self) -> Residual:
        return Residual(self.capture, self.result)


def search(
    capture: Capture, run: Callable[[Capture], Estimate], kinds: Collection[str], corrections: Corrections
) -> Found:
    """Look for ``kinds`` of impairment, beyond ``corrections``. If there are none, ``run`` is called once."""

    @lru_cache(maxsize=1)
    def found_with(corrections: Corrections) -> Found:
        corrected = corrections.applied(capture)
        return Found(corrections, corrected, run(corrected))

    # Random phases show in the bare matched filters. A glance at a few frames can spare an estimator its slowest run.
    phases = "gains" in kinds and corrections.gains is None and capture.band is None
    glimpsed = phases and capture.frames > _GLANCE and scrambled(_first_sight(capture.select(slice(_GLANCE))))
    if not (glimpsed or (kinds and (corrections or _anything_shows(found_with(corrections), kinds)))):
        return found_with(corrections)
    if phases:
        problem = Problem.of(capture) if glimpsed or corrections else found_with(corrections).residual.problem
        if scrambled(evidence := Evidence.at_first_sight(problem)):
            corrections = gains.refined(evidence, corrections).corrections
    found = found_with(corrections)
    for _ in range(_MOST_ROUNDS):
        corrections, changes = _round(found, capture.devices, kinds)
        if any(changes[kind].mean() >= _SETTLED for kind in changes.keys() - _BY_DEVICE):
            found = found_with(corrections)
        elif (moving := torch.stack([changes[kind] for kind in _BY_DEVICE]).amax(0) >= 2 * _SETTLED).any():
            corrections = found.corrections.with_frames(moving, corrections)
            corrected = corrections.applied(capture)
            found = Found(corrections, corrected, patched(found.result, moving, run(corrected.select(moving))))
        else:
            break
    return found


def _first_sight(capture: Capture) -> Evidence:
    return Evidence.at_first_sight(Problem.of(capture))


def _anything_shows(found: Found, kinds: Collection[str]) -> bool:
    evidence = Evidence.of(found.residual, found.capture.devices, exact=False)
    return any(IMPAIRMENTS[kind][0].shows(evidence, found.corrections) for kind in kinds)


def _round(found: Found, devices: int, kinds: Collection[str]) -> tuple[Corrections, dict[str, Tensor]]:
    """Better corrections, and how much each kind has changed in each frame."""
    corrections, evidence = found.corrections, Evidence.of(found.residual, devices)
    changes = dict.fromkeys(IMPAIRMENTS, torch.zeros_like(evidence.noise[:, 0, 0]))
    for kind, (impairment, mimics) in IMPAIRMENTS.items():
        known = getattr(corrections, kind) is not None
        clear = all(changes[other].mean() < _MISLEADING for other in mimics)
        if kind in kinds and (known or (clear and impairment.shows(evidence, corrections))):
            corrections, evidence, change = impairment.refined(evidence, corrections)
            new = not known and getattr(corrections, kind) is not None
            changes[kind] = changes[kind] + change + 2 * _SETTLED * new
    return corrections, changes
