"""A phase on part of the band. A channel changes smoothly across it, so a step that all devices share is not theirs."""

import math
from collections.abc import Iterator

import torch

from unfolded_mm.checking.causes.phrases import LISTED
from unfolded_mm.checking.change import Change
from unfolded_mm.checking.refit import Refit
from unfolded_mm.system.band import comb_of

# A step this near to a multiple of a right angle, in radians, is taken to be one.
_NEAR = 0.25


def changes(refit: Refit) -> Iterator[Change]:
    capture, band = refit.capture, refit.capture.band
    if (
        band is None
        or band.independent
        or len(band.bins) <= 2 * (lag := max(comb_of(band, capture.framed_pilots[:1]), 1))
    ):
        return
    bins, order = (band.frequencies / band.spacing).to(capture.R.device).sort()
    pilots = (
        capture.framed_pilots * (refit.powers[0] / refit.powers[0].amax()).relu().sqrt().to(capture.D)[..., None, None]
    )
    matched = torch.einsum("fktp,fmtp->fkpm", pilots.conj(), band.to_subcarriers(capture.R)).flatten(0, 1)[:, order]
    rotations = torch.linalg.vecdot(matched[:, :-lag], matched[:, lag:])
    # On a comb, a step shows in as many neighbouring pairs.
    angles = (rotations * torch.sgn(rotations.sum(1, keepdim=True)).conj()).sum(0).unfold(0, lag, 1).sum(1).angle()
    peaks = angles.abs() == torch.nn.functional.max_pool1d(angles.abs()[None], 2 * lag - 1, 1, lag - 1)[0]
    phases, words = torch.zeros_like(bins), []
    for place in (peaks & (2 * angles.abs() > angles.abs().max())).nonzero()[:LISTED, 0].tolist():
        angle, right = float(angles[place]), round(float(angles[place]) / (math.pi / 2)) * math.pi / 2
        angle = right if right and abs(angle - right) < _NEAR else angle
        phases[order[place + lag :]] += angle
        words.append(f"{math.degrees(angle):.0f} degrees from subcarrier {bins[place + lag]:g} up")
    fault = "R has a phase on part of the band that D lacks, as Wi-Fi's tone rotation gives: rotate D by "
    rotated = capture.updated(D=capture.D * torch.exp(1j * phases).to(capture.D))
    yield Change(rotated, fault + ", and a further ".join(words), 2 * len(words), int(angles.abs().argmax()) + lag)
