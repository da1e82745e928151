"""The site: a covariance that all devices' channels share, where that says more of them than their angles do."""

import math
from dataclasses import replace

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.adaptation.risk import FOLDS, SAMPLE, Rows
from unfolded_mm.system.planes import abs2, unit_rows
from unfolded_mm.system.site import Site

_FEWEST = 12
# M times the mean squared correlation of two channels is 1 if they share nothing. From this on, a site is tried.
_ALIKE = 1.5
# A site is taken if its risk is below this many times that of the angles, whose estimate is a little too low.
_OF_ANGLES = 1.1
# A stated site may have this much more risk than the covariance of the frames themselves.
_OF_OWN = 0.1
# From this mean squared correlation on, devices are a crowd. Its angles say little of who is in it, so the site wins.
_CROWD = 0.25
# With antennas whose noise spreads this much (rms, in its logarithm), even a white covariance beats useless angles.
_UNLIKE = 0.5
# No direction has less than this share of a row's noise, or of the mean power.
_OF_NOISE, _OF_POWER = 0.03, 1e-4
# A new covariance is worth another run if it has this much less risk than the last one.
_BETTER = 0.03


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    return alike(evidence) or _unlike(evidence)


def alike(evidence: Evidence) -> bool:
    """Whether the channels of different devices have more in common than those across a sector do."""
    return _correlation(evidence, evidence.rows) * evidence.rows.shape[2] > _ALIKE


def crowd(evidence: Evidence) -> bool:
    """Whether they are nearly parallel."""
    return _correlation(evidence, evidence.unshrunk) > _CROWD


def _correlation(evidence: Evidence, rows: Tensor) -> float:
    """The mean square of that of two devices' channels."""
    found = evidence.detected.nonzero()
    if len(found) < _FEWEST:
        return 0.0
    frames, places = found[:: -(-len(found) // SAMPLE)].unbind(1)
    rows, devices = unit_rows(rows[frames, places]), evidence.devices[frames, places]
    # A device may keep its channel from frame to frame, and a false alarm copies a channel of its own frame.
    pairs = devices != devices[:, None]
    apart = pairs & (frames != frames[:, None])
    return float(abs2(rows @ rows.mH)[apart if apart.any() else pairs].mean())


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    """The site takes in any gains that were found, as it cannot be told from them."""
    rows = Rows.of(evidence)
    if len(rows.values) < _FEWEST:
        return Step(corrections, evidence, 0.0)
    site, risk = _learned(rows)
    if corrections.site is None:
        if not (_crowd(site) or risk < _OF_ANGLES * rows.angular_risk):
            # Message passing loses devices among many that share their angles, and the exact step does not.
            new = rows.crowded and not corrections.shared_angles
            return Step(replace(corrections, shared_angles=True) if new else corrections, evidence, float(new))
    elif corrections.impairments and not _crowd(site) and risk > _OF_ANGLES**2 * rows.angular_risk:
        # It was an impairment's doing: one device that is found under many names looks like a site.
        return Step(replace(corrections, site=None, risk=math.inf), evidence, 1.0)
    elif risk > corrections.risk - _BETTER:
        return Step(corrections, evidence, 0.0)
    site = site.behind((1 / rows.scale).to(rows.values) * (1 if corrections.gains is None else corrections.gains))
    site = Site.of(site.covariance / site.covariance.diagonal().real.mean())
    return Step(replace(corrections, site=site, risk=risk, gains=None), evidence, 1.0)


def fits(evidence: Evidence) -> bool:
    """Whether the site that the capture states suits its channels as well as their angles, or their own covariance."""
    rows, site = Rows.of(evidence), evidence.problem.capture.site
    if site is None or not len(rows.values):
        return True
    rival = rows.angular_risk / _OF_ANGLES
    if len(rows.values) >= _FEWEST:
        own, risk = _learned(rows)
        rival = risk + _OF_OWN if _crowd(own) else min(rival, risk + _OF_OWN)
    return rows.risk_with(site) < rival + 2 / rows.values[:SAMPLE].numel() ** 0.5


def _unlike(evidence: Evidence) -> bool:
    weights = evidence.weights.mean((0, 1))
    return len(weights) > 1 and bool(weights[weights > 1e-4].log().std() > _UNLIKE)


def _crowd(site: Site) -> bool:
    return bool(abs2(site.covariance).sum() > _CROWD * site.covariance.trace().real.square())


def _learned(rows: Rows) -> tuple[Site, float]:
    """The rows' covariance, and its risk.

    Eigenvectors fit the rows that they are from too well. So each one's power is that which the eigenvectors of the
    same rank have in rows that they are not from.
    """
    values, noise = rows.values, rows.noise.mean()
    folds = [rows.fold == fold for fold in range(FOLDS)]
    parts = torch.stack([values[fold].T @ values[fold].conj() for fold in folds])
    *bases, basis = torch.linalg.eigh(torch.cat((parts.sum(0) - parts, parts.sum(0, keepdim=True)))).eigenvectors
    seen = torch.cat([abs2(values[fold] @ other.conj()) for fold, other in zip(folds, bases, strict=True)])
    powers = torch.from_numpy(isotonic_regression((seen.mean(0) - noise).numpy(force=True)).x).to(noise)
    powers = powers.maximum(_OF_NOISE * noise).clamp_min(_OF_POWER)
    spread, signal = (torch.cat([part[fold] for fold in folds]) for part in (rows.noise, rows.signal))
    left = spread / (spread + signal * powers / powers.mean())
    return Site.of((basis * powers) @ basis.mH), float((left.square() * seen / spread + 1 - 2 * left).mean())
