"""The site: a covariance that all devices' channels share, where that says more of them than their angles do."""

import math
from dataclasses import replace

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.adaptation.risk import FOLDS, SAMPLE, Rows, independent_pairs
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import abs2, eigh, unit_rows
from unfolded_mm.system.site import PARALLEL, Site

_FEWEST = 12
# M times the mean squared correlation of two channels is 1 if they share nothing. From this on, a site is tried.
_ALIKE = 1.5
# Estimated channels that fill this share of the angles may have no use for them.
_FLAT = 0.45
# With more than this share of signal in a row, and an ADC of over 1 bit, the prior hardly matters.
_CLEAN = 0.95
# A site is taken if its risk is below this many times that of the angles, whose estimate is a little too low.
_OF_ANGLES, _IF_PARALLEL, _IF_FEW = 1.1, 0.15, 0.08
# Below this many directions, all devices have nearly one channel.
_ONE_CHANNEL = 1.8
# A result that leaves this many times the noise, or finds this many times the expected devices, has lost some.
_STRAINED = 2.0
# Below this mean squared correlation, their likeness is not the cause.
_HIDING, _HIDING_IF_FULL = 0.02, 0.08
# A stated site may have this much more risk than the covariance of the frames themselves. Signs hide the antennas'
# powers, which that covariance then has wrong, and fits.
_OF_OWN, _OF_OWN_SIGNS = 0.1, 0.4
# Where the noise cannot be measured, risks are only good to about this.
_UNMEASURED = 0.15
# With antennas whose noise spreads this much (rms, in its logarithm), even a white covariance beats useless angles.
_UNLIKE = 0.5
# No direction has less than this share of a row's noise, or of the mean power.
_OF_NOISE, _OF_POWER = 0.03, 1e-4
_LEAST_COLOUR = 1e-3
# False alarms are the pilots that fit the distortion best, so they hold this many more times what it adds to the noise.
_SELECTED = 2.0
# The covariance is learned again while each one leaves less than this share of what was unknown of a channel.
_BETTER = 0.95


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    """Whether a site is worth a trial. Mostly it is not if one channel fills fewer angles than all do directions."""
    correlation, rows = _correlation(evidence, evidence.rows), evidence.rows[evidence.detected][:SAMPLE]
    if not len(rows):
        return False
    if _unlike(evidence) or correlation > PARALLEL:
        return True
    angles, antennas = float(evidence.angles_filled(rows).mean()), rows.shape[1]
    if angles > _FLAT * antennas and _without_angles(evidence):
        return True
    if correlation * antennas <= _ALIKE:
        return False
    hidden = correlation > _HIDING and _strained(evidence)
    return hidden or not evidence.problem.capture.on_lattice or angles * correlation > 1


def _without_angles(evidence: Evidence) -> bool:
    """Whether a prior on angles would only fit noise, where that costs enough to be worth another run."""
    problem, rows = evidence.problem, Rows.of(evidence)
    if not problem.capture.on_lattice:
        # A DFT says nothing of this array, so the risks decide. Pilots that are alike need a prior that is exact.
        return not problem.pilots.nearly_iid
    return (problem.one_bit or rows.signal.mean() < _CLEAN or not problem.pilots.nearly_iid) and rows.flat(problem.grid)


def crowd(evidence: Evidence) -> bool:
    """Whether they are nearly parallel."""
    return _correlation(evidence, evidence.unshrunk * evidence.weights.clamp_max(1)) > PARALLEL


def _correlation(evidence: Evidence, rows: Tensor) -> float:
    """The mean square of that of two devices' channels."""
    found = evidence.detected.nonzero()
    if len(found) < _FEWEST:
        return 0.0
    frames, places = found[:: -(-len(found) // SAMPLE)].unbind(1)
    rows, devices = unit_rows(rows[frames, places]), evidence.devices[frames, places]
    return float(abs2(rows @ rows.mH)[independent_pairs(devices, frames)].mean())


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    """The site takes in any gains that were found, as it cannot be told from them."""
    rows = Rows.of(evidence)
    if len(rows.values) < (1 if _unlike(evidence) else _FEWEST):
        return Step(corrections, evidence, 0.0)
    site, risk = _learned(rows)
    if corrections.site is None:
        strained = _strained(evidence)
        doubt = _doubt(site, evidence.problem, strained, corrections.shared_angles) if site.parallel else 0
        flat = evidence.problem.capture.on_lattice and _without_angles(evidence)
        # Phases are found but for a tilt, which can take a panel's rays out of the dictionary, and so raise its risk.
        tilted = evidence.problem.capture.on_lattice and corrections.gains is not None
        if not (flat or (not tilted and risk < _OF_ANGLES * rows.angular_risk + doubt)):
            # Message passing loses devices among many that share their angles, and the exact step does not.
            new = (strained or (site.parallel and site.directions > _ONE_CHANNEL)) and not corrections.shared_angles
            return Step(replace(corrections, shared_angles=True) if new else corrections, evidence, float(new))
    elif corrections.impairments and not site.parallel and risk > _OF_ANGLES**2 * rows.angular_risk:
        # It was an impairment's doing: one device that is found under many names looks like a site.
        return Step(replace(corrections, site=None), evidence, 1.0)
    elif _information(site, rows) > _BETTER * _information(corrections.site.behind(rows.scale.to(rows.values)), rows):
        return Step(corrections, evidence, 0.0)
    site = site.behind((1 / rows.scale).to(rows.values) * (1 if corrections.gains is None else corrections.gains))
    site = Site.of(site.covariance / site.covariance.diagonal().real.mean())
    return Step(replace(corrections, site=site, gains=None), evidence, 1.0)


def _doubt(site: Site, problem: Problem, strained: bool, exact: bool) -> float:
    """What the risk of angles leaves out in a crowd: a device that was lost, or taken for one with a like pilot.

    Channels that differ at all first get the ``exact`` step with their angles, which may be all that they lack.
    """
    pilots = problem.pilots
    if pilots.confusable or (strained and (exact or problem.one_bit)):
        return math.inf
    if site.directions < _ONE_CHANNEL:
        return _IF_PARALLEL if pilots.nearly_iid and not strained else math.inf
    return 0.0 if exact else _IF_FEW


def fits(evidence: Evidence) -> bool:
    """Whether the site that the capture states suits its channels as well as their angles, or their own covariance."""
    rows, site = Rows.of(evidence), evidence.problem.capture.site
    if site is None or not len(rows.values):
        return True
    rival = rows.risk + _UNMEASURED if rows.crowded else rows.risk / _OF_ANGLES
    if len(rows.values) >= _FEWEST and not rows.crowded:
        own, risk = _learned(rows)
        risk += _OF_OWN_SIGNS if evidence.problem.one_bit else _OF_OWN
        rival = risk if own.parallel else min(rival, risk)
    # A mixture's risk is overstated where its components are far apart, so its pooled covariance can speak for it.
    risk = min(rows.risk_with(site), rows.risk_with(site.pooled))
    return risk < rival + 2 / rows.values[:SAMPLE].numel() ** 0.5


def _strained(evidence: Evidence) -> bool:
    expected = evidence.problem.capture.activity_ratio * evidence.active.numel()
    # A full frame shows no noise to go by. It is at risk only if its channels have much in common.
    full = evidence.crowded and _correlation(evidence, evidence.rows) > _HIDING_IF_FULL
    return full or bool((evidence.noise.max() > _STRAINED) | (evidence.active.sum() > _STRAINED * expected))


def _unlike(evidence: Evidence) -> bool:
    weights = evidence.weights.mean((0, 1))
    return len(weights) > 1 and bool(weights[weights > 1e-4].log().std() > _UNLIKE)


def _information(site: Site, rows: Rows) -> float:
    """log det(I + C / noise), in nats: what the pilots still have to tell of a clear channel."""
    powers = site.eigen[1][0]
    return float((powers / powers.mean() / rows.noise.median()).log1p().sum())


def _learned(rows: Rows) -> tuple[Site, float]:
    """A covariance for the rows, and its risk: their own, unless independent antennas suit them as well."""
    powers = rows.scale.square() / rows.scale.square().mean()
    white = Site.of(powers.diag().to(rows.values)), _risk(abs2(rows.values), rows.noise, rows.signal * powers)
    if len(rows.values) < _FEWEST:
        return white
    own = _own(rows)
    return own if own[0].parallel or own[1] < white[1] else white


def _risk(seen: Tensor, noise: Tensor, variance: Tensor) -> float:
    """Stein's, of a Gaussian prior on entries of power ``seen``."""
    left = noise / (noise + variance)
    return float((left.square() * seen / noise + 1 - 2 * left).mean())


def _own(rows: Rows) -> tuple[Site, float]:
    """The rows' covariance, and its risk.

    Eigenvectors fit the rows that they are from too well. So each one's power is that which the eigenvectors of the
    same rank have in rows that they are not from.
    """
    # A false alarm is mostly noise, and must not count for as much as a clear channel.
    weights = (rows.noise + rows.noise.quantile(0.25)).pow(-4)
    weights = weights / weights.mean()
    values, noise = rows.values * weights.sqrt(), (rows.noise * weights).mean()
    folds = [rows.fold == fold for fold in range(FOLDS)]
    parts = torch.stack([values[fold].T @ values[fold].conj() for fold in folds])
    *bases, basis = eigh(torch.cat((parts.sum(0) - parts, parts.sum(0, keepdim=True))))[1]
    seen = torch.cat([abs2(values[fold] @ other.conj()) for fold, other in zip(folds, bases, strict=True)])
    # The ADCs' distortion, and what is left of other devices, lie along the channels' own strong directions.
    colour = _rising(torch.stack([torch.linalg.vecdot(each, rows.colour @ each, dim=0).real for each in bases]).mean(0))
    colour = colour.clamp_min(_LEAST_COLOUR) + _SELECTED * (colour - 1).relu()
    colour[-1] = 1  # what a poor fit leaves in the strongest direction is signal
    powers = _rising(seen.mean(0) - noise * colour).maximum(_OF_NOISE * noise * colour).clamp_min(_OF_POWER)
    spread, signal = (torch.cat([(part * weights)[fold] for fold in folds]) for part in (rows.noise, rows.signal))
    return Site.of((basis * powers) @ basis.mH), _risk(seen, spread, signal * powers / powers.mean())


def _rising(values: Tensor) -> Tensor:
    return torch.from_numpy(isotonic_regression(values.numpy(force=True)).x).to(values)
