"""The posterior of a channel from a ``Site`` in Gaussian noise. It has one of the covariances, and one of a few powers.

Rows are in the eigenbasis of the site's pooled covariance. Within each component's own eigenbasis their noise is taken
to be uncorrelated, which leaves nothing to invert.
"""

import torch
from torch import Tensor

from unfolded_mm.operations.fading import FADES, log_weights
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.system.planes import abs2
from unfolded_mm.system.site import Site


def mixture_posterior(
    site: Site, rows: Tensor, noise: Tensor, pooling: Pooling, likeliest: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Of active devices, for ``rows`` and ``noise`` [K, M] in units of their power. A device's rows share a component.

    Only so many of the ``likeliest`` components, at the power that the device shows, are weighed at every power.

    Returns:
        The mean and its variance within a component over the noise, [K, M], and the log ratio against silence, [K, 1].
    """
    _, values, vectors = site.eigen
    values, vectors, overlap = values.to(noise)[:, None], vectors.to(rows), abs2(vectors).to(noise)
    along, spread = rows @ vectors.conj(), noise @ overlap  # in each component's eigenbasis, [C, K, M]
    seen, nominal, prior = abs2(along) / spread, values / spread, site.weights.to(noise).log()
    shown = (abs2(rows) - noise).mean(1, keepdim=True).clamp_min(FADES[0])
    rough = pooling.total(_evidence(seen, nominal * shown)) + prior[:, None, None]
    order = rough.topk(min(likeliest, len(values)), 0).indices
    chosen = order.expand(-1, *rows.shape)
    ratios = nominal.gather(0, chosen) * noise.new_tensor(FADES).view(-1, 1, 1, 1)
    by_fade = _evidence(seen.gather(0, chosen), ratios) + log_weights(noise, pooling.modes).view(-1, 1, 1, 1)
    by_component = pooling.total(by_fade.logsumexp(0)) + prior[order]
    gains = by_component.softmax(0) * (by_fade.softmax(0) * (ratios / (1 + ratios))).sum(0)
    gains = torch.zeros_like(seen).scatter(0, chosen, gains)
    mean, variance = (gains * along @ vectors.mT).sum(0), (gains * spread @ overlap.mT).sum(0)
    return mean, (variance / noise).clamp_max(1), by_component.logsumexp(0)


def _evidence(seen: Tensor, ratios: Tensor) -> Tensor:
    return (seen * (ratios / (1 + ratios)) - ratios.log1p()).sum(-1, keepdim=True)
