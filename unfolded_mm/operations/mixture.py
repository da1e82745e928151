"""The posterior of a channel from a ``Site`` in Gaussian noise. It has one of the covariances, and one of a few powers.

Rows are in the eigenbasis of the site's pooled covariance. Within each component's own eigenbasis their noise is taken
to be uncorrelated, which leaves nothing to invert.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.operations.fading import FADES, log_weights
from unfolded_mm.operations.pooling import NARROWBAND, Pooling
from unfolded_mm.system.planes import abs2
from unfolded_mm.system.site import Site


class Posterior(NamedTuple):
    """Of an active device.

    Attributes:
        mean: complex [F, K, M].
        gain, slope: the variance within a component, and in all, over the noise, [F, K, M].
        evidence: the log-likelihood ratio against silence, [F, K, 1].
    """

    mean: Tensor
    gain: Tensor
    slope: Tensor
    evidence: Tensor


def mixture_posterior(
    site: Site, rows: Tensor, noise: Tensor, snr: Tensor, pooling: Pooling = NARROWBAND, likeliest: int = 4
) -> Posterior:
    """For ``rows`` and ``noise`` [F, K, M], of nominal power ``snr`` [F, K, 1]. A device's rows share a component.

    Only so many of the ``likeliest`` components, at the power that the device shows, are weighed at every power.
    """
    _, values, vectors = site.eigen
    if len(values) == 1:
        return _of_one(values[0].to(noise), rows, noise, snr, pooling)
    values, vectors, overlap = values.to(noise)[:, None], vectors.to(rows), abs2(vectors).to(noise)
    along, spread = torch.einsum("fkm,cmj->fckj", rows, vectors.conj()), torch.einsum("fkm,cmj->fckj", noise, overlap)
    seen, nominal, prior = abs2(along) / spread, values / spread, site.weights.to(noise).log()[:, None, None]

    shown = (abs2(rows) - noise).mean(2, keepdim=True).maximum(FADES[0] * snr)[:, None]
    order = (pooling.total(_evidence(seen, nominal * shown)) + prior).topk(min(likeliest, len(values)), 1).indices
    chosen = order.expand(-1, -1, -1, rows.shape[2])
    ratios = nominal.gather(1, chosen) * snr[:, None] * noise.new_tensor(FADES).view(-1, 1, 1, 1, 1)
    by_fade = _evidence(seen.gather(1, chosen), ratios) + log_weights(noise, pooling.modes).view(-1, 1, 1, 1, 1)
    by_component = pooling.total(by_fade.logsumexp(0)) + prior.flatten()[order]
    gains, shares = (by_fade.softmax(0) * (ratios / (1 + ratios))).sum(0), by_component.softmax(1)

    weighted = torch.zeros_like(seen).scatter(1, chosen, shares * gains)
    mean = torch.einsum("fckj,cmj->fkm", weighted * along, vectors)
    gain = (torch.einsum("fckj,cmj->fkm", weighted * spread, overlap) / noise).clamp_max(1)
    # The components' means differ too, where any of them has power.
    between = ((shares * gains.square() * abs2(along.gather(1, chosen))).sum((1, 3)) - abs2(mean).sum(2)).relu()
    slope = gain * (1 + between / (gain * noise).sum(2).clamp_min(1e-20))[..., None]
    return Posterior(mean, gain, slope, by_component.logsumexp(1))


def _of_one(powers: Tensor, rows: Tensor, noise: Tensor, snr: Tensor, pooling: Pooling) -> Posterior:
    """With one component, whose eigenvalues ``powers`` are in the order of the rows' entries."""
    ratios = powers / noise * snr * noise.new_tensor(FADES).view(-1, 1, 1, 1)
    by_fade = _evidence(abs2(rows) / noise, ratios) + log_weights(noise, pooling.modes).view(-1, 1, 1, 1)
    gain = (by_fade.softmax(0) * (ratios / (1 + ratios))).sum(0)
    return Posterior(gain * rows, gain, gain, pooling.total(by_fade.logsumexp(0)))


def _evidence(seen: Tensor, ratios: Tensor) -> Tensor:
    return (seen * (ratios / (1 + ratios)) - ratios.log1p()).sum(-1, keepdim=True)
