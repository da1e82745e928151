"""Alternating between an estimator and the impairments, on a block of frames."""

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Protocol

import torch
from torch import Tensor

from unfolded_mm.adaptation import dc, frequency, gains, interference, power, site, timing
from unfolded_mm.adaptation.acceptance import are_gains, pays
from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.adaptation.found import Found
from unfolded_mm.adaptation.gain_tests import scrambled
from unfolded_mm.estimators.base import Estimate, patched
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture

Run = Callable[[Capture], Estimate]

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
    "site": (site, ("dc", "frequency")),
    "timing": (timing, ("site", "dc", "frequency")),
    "interference": (interference, ("site", "dc", "frequency")),
    "gains": (gains, ("site", "dc", "timing", "interference")),
    "power": (power, ("site", "dc", "frequency", "interference", "gains")),
}


def search(capture: Capture, run: Run, kinds: Collection[str], corrections: Corrections) -> Found:
    """Look for ``kinds`` of impairment, beyond ``corrections``. If there are none, ``run`` is called once."""
    given = corrections
    as_given = cache(partial(_corrected, capture, given, run))

    def random_phases(evidence: Evidence) -> bool:
        return scrambled(evidence) and not ("site" in kinds and site.crowd(evidence))

    # Random phases show in the bare matched filters. A glance at a few frames can spare an estimator its slowest run.
    phases = "gains" in kinds and given.gains is None and _has_angles(capture)
    glimpsed = phases and capture.frames > _GLANCE and random_phases(_first_sight(capture.select(slice(_GLANCE))))
    if not (glimpsed or (kinds and (given or _anything_shows(as_given(), kinds)))):
        return as_given()
    if phases:
        problem = Problem.of(capture) if glimpsed or given else as_given().residual.problem
        if random_phases(evidence := Evidence.at_first_sight(problem)):
            corrections = gains.refined(evidence, given).corrections
    found = as_given() if corrections is given else _corrected(capture, corrections, run)
    # What was found beside false gains does not hold either.
    found, plain = _alternated(found, capture, run, kinds, given) or _without_gains(as_given(), capture, run, kinds)
    if (plain := plain or as_given()) is not found and not pays(found, plain, partial(_corrected, capture, run=run)):
        found = plain
    elif not found.corrections.impairments:
        return found  # the site has had its turn
    return _with_site(found, capture, run) if "site" in kinds and found.corrections.site is None else found


def _alternated(
    found: Found, capture: Capture, run: Run, kinds: Collection[str], given: Corrections
) -> tuple[Found, Found | None] | None:
    """The last sound result, and the last with no new impairments. None as soon as new gains prove false."""
    plain, trusted = found if found.corrections is given else None, given.gains is not None
    with_site = "site" in kinds
    for _ in range(_MOST_ROUNDS):
        corrections, changes = _round(found, capture.devices, kinds)
        quiet = all(changes[kind].mean() < _SETTLED for kind in changes.keys() - {"gains"})
        testable = quiet and not trusted and found.corrections.gains is not None
        if testable and not (trusted := are_gains(found, capture.devices, with_site)):
            return None
        if any(changes[kind].mean() >= _SETTLED for kind in changes.keys() - _BY_DEVICE):
            following = _corrected(capture, corrections, run)
        elif (moving := torch.stack([changes[kind] for kind in _BY_DEVICE]).amax(0) >= 2 * _SETTLED).any():
            corrections = found.corrections.with_frames(moving, corrections)
            corrected = corrections.applied(capture)
            following = Found(corrections, corrected, patched(found.result, moving, run(corrected.select(moving))))
        else:
            break
        if _site_fails(following, found):
            kinds = {*kinds} - {"site"}  # until the impairments that imitate one are corrected
            continue
        if not changes["site"].any() and following.failures > max(found.failures, capture.frames / 2, 1):
            if found.corrections.gains is None and corrections.gains is not None:
                return None
            break  # the corrections are running away
        found = following
        plain = found if found.corrections.impairments <= given.impairments else plain
    return (found, plain) if trusted or are_gains(found, capture.devices, with_site) else None


def _without_gains(start: Found, capture: Capture, run: Run, kinds: Collection[str]) -> tuple[Found, Found | None]:
    return _alternated(start, capture, run, {*kinds} - {"gains"}, start.corrections) or (start, start)


def _corrected(capture: Capture, corrections: Corrections, run: Run) -> Found:
    return Found(corrections, corrected := corrections.applied(capture), run(corrected))


def _with_site(found: Found, capture: Capture, run: Run) -> Found:
    """``found``, or a better result for a site that other corrections have kept from being tried."""
    for _ in range(_MOST_ROUNDS):
        corrections, changes = _round(found, capture.devices, ("site",))
        if not changes["site"].any() or _site_fails(following := _corrected(capture, corrections, run), found):
            break
        found = following
    return found


def _site_fails(following: Found, found: Found) -> bool:
    new = following.corrections.site is not None and found.corrections.site is None
    return new and following.failures > max(found.failures, found.capture.frames / 2)


def _gains_first(evidence: Evidence, corrections: Corrections) -> bool:
    """A site would take in errors of the gains, and lose the angles that correcting them brings back."""
    return corrections.gains is not None or (not site.crowd(evidence) and gains.shows(evidence, corrections))


def _has_angles(capture: Capture) -> bool:
    return capture.band is None and capture.on_lattice and capture.site is None


def _first_sight(capture: Capture) -> Evidence:
    return Evidence.at_first_sight(Problem.of(capture))


def _anything_shows(found: Found, kinds: Collection[str]) -> bool:
    evidence = Evidence.of(found.residual, found.capture.devices, exact=False)
    return any(IMPAIRMENTS[kind][0].shows(evidence, found.corrections) for kind in kinds)


def _round(found: Found, devices: int, kinds: Collection[str]) -> tuple[Corrections, dict[str, Tensor]]:
    """Better corrections, and how much each kind has changed in each frame."""
    corrections, evidence = found.corrections, Evidence.of(found.residual, devices)
    changes = dict.fromkeys(IMPAIRMENTS, torch.zeros_like(evidence.noise[:, 0, 0]))
    deferred = {"site", "gains"} <= {*kinds} and corrections.site is None and _gains_first(evidence, corrections)
    for kind, (impairment, mimics) in IMPAIRMENTS.items():
        known = getattr(corrections, kind) is not None
        clear = all(changes[other].mean() < _MISLEADING for other in mimics)
        if kind not in kinds or (kind == "gains" and found.capture.site is not None):
            continue  # a site holds the antennas' gains
        if kind == "site" and deferred:
            continue
        if known or (clear and impairment.shows(evidence, corrections)):
            corrections, evidence, change = impairment.refined(evidence, corrections)
            new = not known and getattr(corrections, kind) is not None
            changes[kind] = changes[kind] + change + 2 * _SETTLED * new
        if kind == "gains" and deferred and clear and corrections.gains is None:
            return _round(found, devices, {*kinds} - {"gains"})  # there are none, so the site comes first after all
    return corrections, changes
