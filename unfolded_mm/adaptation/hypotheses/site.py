"""The site, complex [M, M]: a covariance that all devices' channels share, where that says more than their angles."""

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from unfolded_mm.adaptation.hypotheses import gains
from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, eigh, energies
from unfolded_mm.system.site import Site

_FOLDS = 4
# On a stated array a site is tried from this mean squared correlation of two channels on.
_ALIKE = 0.1
# No direction has less than this share of its noise, or of the mean power.
_OF_NOISE, _OF_POWER = 0.03, 1e-4
# The user is told how many directions hold this share of the power.
_MOST = 0.9


class SharedCovariance(Hypothesis):
    """It takes in the antennas' gains, which cannot be told from it."""

    kind, field, order, is_prior, replaces = "site", "site_covariance", 9, True, gains.HYPOTHESIS

    sigmas = 1

    def possible(self, capture: Capture) -> bool:
        return capture.site is None

    def screen(self, fit: Fit) -> bool:
        """Whether one channel fills more angles than all of them together fill directions, or half of all angles."""
        if not fit.capture.on_lattice:  # where a DFT shows no angles
            return fit.likeness > _ALIKE
        return bool(fit.angles.mean() * max(fit.likeness, 2 / fit.capture.antennas) > 1)

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor | None:
        """The channels' sample covariance, with cross-validated eigenvalues (Ledoit and Wolf's NERCOME shrinkage).

        Eigenvectors fit the channels that they are from too well. So each one's power is that which the eigenvectors
        of the same rank have in channels that they are not from, less the noise there.
        """
        found, left = model.get(gains.HYPOTHESIS, 1), fit.residual / fit.weights
        rows, left = fit.unshrunk * found, (left - fit.pilots @ (fit.filters @ left)) * found
        spare = (left.shape[1] - fit.detected.sum(1, keepdim=True)).clamp_min(1)
        noise = (energies(fit.filters) * abs2(left).mean(2).sum(1, keepdim=True) / spare)[fit.detected]
        rows, devices = rows[fit.detected], fit.order[fit.detected].unique(return_inverse=True)[1]
        if len(rows) < _FOLDS:
            return None
        # A false alarm is mostly noise, and must not count for as much as a clear channel.
        power = abs2(rows).mean(1).maximum(noise)
        weights = (noise / power + (noise / power).median() / 2).pow(-4) / power
        rows, noise = rows * weights.sqrt()[:, None], (noise * weights).mean()
        # Antennas whose powers differ widely would fill the eigenvectors with that alone, so they are levelled first.
        logs = (abs2(rows).mean(0) + 1e-30).log()
        scale = (logs * (logs.var(correction=0) > 0.75) / 2).exp()
        rows, left = rows / scale, left.flatten(0, 1) / scale / abs2(left).mean().sqrt().clamp_min(1e-20)
        # A device may keep its channel from frame to frame, so its rows share a fold.
        fold = (devices if devices.max() >= _FOLDS else torch.arange(len(rows), device=rows.device)) % _FOLDS
        parts = torch.stack([rows[fold == each].T @ rows[fold == each].conj() for each in range(_FOLDS)])
        *bases, basis = eigh(torch.cat((parts.sum(0) - parts, parts.sum(0, keepdim=True))))[1]
        seen = torch.cat([abs2(rows[fold == each] @ other.conj()) for each, other in enumerate(bases)]).mean(0)
        # The ADCs' distortion, and what is left of other devices, lie along the channels' own strong directions.
        noise = noise * _rising(abs2(left @ bases[0].conj()).mean(0))
        powers = _rising(seen - noise.minimum(seen * (1 - _OF_NOISE))).clamp_min(_OF_POWER)
        # With under two channels for each direction, only the antennas' powers can be learned.
        powers = powers ** (len(rows) * fit.likeness > 2)
        covariance = (basis * powers) @ basis.mH * scale * scale[:, None]
        return covariance / covariance.diagonal().real.mean()

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        return capture.updated(site=Site.of(value))

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str | None:
        powers = torch.linalg.eigvalsh(value).flip(0).cumsum(0)
        count = int((powers < _MOST * powers[-1]).sum()) + 1
        # Independent antennas of about equal power are no site to speak of.
        words = f"learned the site: {count} of its {len(powers)} directions hold {_MOST:.0%} of the channels' power"
        return words if count < _MOST**3 * len(powers) else None


def _rising(values: Tensor) -> Tensor:
    return torch.from_numpy(isotonic_regression(values.numpy(force=True)).x).to(values)


HYPOTHESIS = SharedCovariance()
