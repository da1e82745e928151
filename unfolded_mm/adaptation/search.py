"""Alternating between an estimator and the impairments, on a block of frames."""

import math
from collections.abc import Callable, Collection
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from unfolded_mm.adaptation import dc, frequency, gains, interference, power, site, timing
from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.adaptation.gain_tests import scrambled
from unfolded_mm.adaptation.risk import Rows, description_length
from unfolded_mm.checking.residual import Residual
from unfolded_mm.estimators.base import Estimate, patched
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture

_MOST_ROUNDS, _GLANCE = 7, 4
# When only these still change, only the frames in which they do are run again.
_BY_DEVICE = frozenset({"frequency", "power"})
# Changes are in units of the noise. One below _SETTLED is not worth another run.
_SETTLED, _MISLEADING = 0.015, 0.15
# The most error that corrections may leave, over that without them. Channels that are alike, as on an array that is not
# the stated one, have a pattern of their own, which gains can imitate in part.
_MOST_ERROR, _MOST_ERROR_IF_ALIKE = 0.93, 0.7
# Right gains leave channels with at least this ``unevenness`` over the angles, unless the scattering is very rich.
_SPARSE = 2.2
# In frames that are too full to measure that in, they may raise the detected devices by this factor.
_MORE_DEVICES = 1.5


class Impairment(Protocol):
    """What each of this folder's impairments has."""

    def shows(self, evidence: Evidence, corrections: Corrections) -> bool: ...

    def refined(self, evidence: Evidence, corrections: Corrections) -> Step: ...


# In the order of the search, each with those that pass for it while they are not yet corrected.
IMPAIRMENTS: dict[str, tuple[Impairment, tuple[str, ...]]] = {
    "site": (site, ()),
    "dc": (dc, ("site",)),
    "frequency": (frequency, ("site",)),
    "timing": (timing, ("site", "dc", "frequency")),
    "interference": (interference, ("site", "dc", "frequency")),
    "gains": (gains, ("site", "dc", "timing", "interference")),
    "power": (power, ("site", "dc", "frequency", "interference", "gains")),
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

    def random_phases(evidence: Evidence) -> bool:
        return scrambled(evidence) and not ("site" in kinds and site.crowd(evidence))

    # Random phases show in the bare matched filters. A glance at a few frames can spare an estimator its slowest run.
    phases = "gains" in kinds and corrections.gains is None and _has_angles(capture)
    glimpsed = phases and capture.frames > _GLANCE and random_phases(_first_sight(capture.select(slice(_GLANCE))))
    if not (glimpsed or (kinds and (corrections or _anything_shows(found_with(corrections), kinds)))):
        return found_with(corrections)
    given = corrections
    if phases:
        problem = Problem.of(capture) if glimpsed or corrections else found_with(corrections).residual.problem
        if random_phases(evidence := Evidence.at_first_sight(problem)):
            corrections = gains.refined(evidence, corrections).corrections
    found = found_with(corrections)
    plain = found if corrections is given else None  # the last result with no new impairments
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
        if plain is not None and _failures(found) > max(_failures(plain), capture.frames / 2, 1):
            break  # the corrections are running away
        plain = found if found.corrections.impairments <= given.impairments else plain
    without = plain or found_with(given)
    if without is not found and not _pays(found, without, kinds):
        found = without
    return _with_site(found, capture, run) if "site" in kinds and found.corrections.site is None else found


def _with_site(found: Found, capture: Capture, run: Callable[[Capture], Estimate]) -> Found:
    """``found``, or a better result for its site. That is learned last, as gains and a site can pass for each other."""
    for _ in range(_MOST_ROUNDS):
        corrections, changes = _round(found, capture.devices, ("site",))
        if not changes["site"].any():
            break
        found = Found(corrections, corrected := corrections.applied(capture), run(corrected))
    return found


def _pays(found: Found, plain: Found, kinds: Collection[str]) -> bool:
    """The one rule for keeping corrections: they must lower the error that the data show in the channels."""
    new = found.corrections.impairments - plain.corrections.impairments
    if _failures(found) > max(_failures(plain), found.capture.frames / 2):
        return False
    if new <= {"power"}:
        return True  # which changes who is detected, and not how well
    if "timing" in new:
        (length, entries), (stated, _) = description_length(found.residual), description_length(plain.residual)
        shorter = length < stated + entries * math.log(_MOST_ERROR) and 2 * _failures(found) <= found.capture.frames
        if shorter or new == {"timing"}:
            return shorter
    left = [found.residual, plain.residual]
    # The false alarms of a frame that mm has redone would decide the comparison.
    if _failures(found) and (solved := ~(_redone(found) | _redone(plain))).any():
        left = [Residual(each.capture.select(solved), each.result.select(solved)) for each in left]
    evidence = [Evidence.of(each, plain.capture.devices) for each in left]
    if any(each.crowded or each.detected.sum() < 2 for each in evidence):
        # No noise can be measured then. An impairment fills a frame with false alarms, and a correction must not.
        return not evidence[0].crowded or bool(found.result.active.sum() < _MORE_DEVICES * plain.result.active.sum())
    after, before = map(Rows.of, evidence)
    noise, gains = after.typical_noise / before.typical_noise, found.corrections.gains if "gains" in new else None
    if gains is None and (found.capture.site is None) == (plain.capture.site is None):
        return noise < _MOST_ERROR  # under one prior, the error follows the noise
    if gains is not None and "site" not in kinds and not gains.imag.any():
        return True  # amplitudes that the ADCs have measured are then all that can be had of a site
    risk = after.risk(found.capture.site) / before.risk(plain.capture.site)
    if gains is None:
        return noise * risk < _MOST_ERROR
    alike, most = site.alike(evidence[0]), _MOST_ERROR
    grid = evidence[0].problem.grid
    unevenness = after.unevenness(grid) if found.capture.on_lattice else _SPARSE
    if unevenness > 2 * max(before.unevenness(grid), _SPARSE):
        return True  # random phases are found but for a tilt, which can take a panel's rays out of the dictionary
    if unevenness < _SPARSE and gains.all():
        if alike:
            return noise < _MOST_ERROR_IF_ALIKE  # phases have only bent another array's pattern a little
        most = _MOST_ERROR**2
    # Gains rescale the noise that is measured, so a lower one proves nothing by itself.
    return risk < _MOST_ERROR and noise * risk < (_MOST_ERROR_IF_ALIKE if alike else most)


def _failures(found: Found) -> int:
    return int(_redone(found).sum())


def _redone(found: Found) -> Tensor:
    return torch.zeros_like(found.result.active[:, 0]) if found.result.redone is None else found.result.redone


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
    for kind, (impairment, mimics) in IMPAIRMENTS.items():
        known = getattr(corrections, kind) is not None
        clear = all(changes[other].mean() < _MISLEADING for other in mimics)
        if kind not in kinds or (kind == "gains" and found.capture.site is not None):
            continue  # a site holds the antennas' gains
        if kind == "site" and not known and "gains" in kinds and _gains_first(evidence, corrections):
            continue
        if known or (clear and impairment.shows(evidence, corrections)):
            corrections, evidence, change = impairment.refined(evidence, corrections)
            new = not known and getattr(corrections, kind) is not None
            changes[kind] = changes[kind] + change + 2 * _SETTLED * new
    return corrections, changes
