"""The covariance prior for known devices, whose covariances are remembered as C = F F^H + floor I.

A device may have moved, so its channel is from a mixture: CN(0, C), or a covariance that is fitted to u as for any
other device. The evidence weighs the two in each frame anew. A device that was never seen has F = 0, and only the fit.
"""

import torch
from torch import Tensor, nn

from unfolded_mm.operations.grid import Grid
from unfolded_mm.operations.inverse import inverse_and_log_det
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.system.geometry import Geometry
from unfolded_mm.system.planes import abs2, energies, identity

# No covariance is trusted to hold the whole of a channel's power.
_LEAST_FLOOR = 0.003
# The log odds that a known device has moved. A fit's evidence is rough, so estimates are mixed by tempered odds.
_MOVED, _TEMPER = -5.0, 0.3
# In more noise than this, over a channel's power, a fitted covariance follows the interference, and is not tried.
_MOST_NOISE = 5.0


class MemoryPrior(nn.Module):
    """``prior``, a ``CovariancePrior``, with each device's ``factors`` F [N, M, r] in the basis of the step."""

    def __init__(self, prior: nn.Module, factors: Tensor) -> None:
        super().__init__()
        self.prior, self.factors = prior, factors

    def forward(
        self,
        u: Tensor,
        noise: Tensor,
        *,
        devices: Tensor,
        geometry: Geometry,
        basis: Grid,
        spectrum: Tensor,
        power: Tensor,
        modes: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """x, the log ratio, and the divergence in each direction of ``basis``. ``ModulePrior`` defines the keywords."""
        factors, total = self.factors[devices], Pooling(modes).total
        x, llr, divergence = gaussian_posterior(factors, basis.analyse(u), spectrum)
        x, llr = basis.synthesise(x), total(llr)
        if (tried := total(noise[:, None] < _MOST_NOISE)[:, 0] > 0).any():
            fitted, evidence, slope = self.prior(
                u[tried],
                noise[tried],
                geometry=geometry,
                basis=basis,
                spectrum=spectrum[tried],
                power=power[tried],
                modes=modes,
            )
            known = floor_of(factors[tried]) < 1
            stayed, moved = llr[tried] + known.log(), total(evidence[:, None]) + _MOVED * known
            # A fit's evidence pays 1 for each degree of freedom. Above the noise, they also follow this frame's fading.
            refund = slope.sum(1, keepdim=True) * (1 - noise[tried, None]).relu()
            share, llr[tried] = torch.sigmoid(_TEMPER * (moved + refund - stayed)), stayed.logaddexp(moved)
            x[tried] += share * (fitted - x[tried])
            divergence[tried] += share * (slope - divergence[tried])
        return x, llr[:, 0] / modes, divergence


def floor_of(factors: Tensor) -> Tensor:
    """What ``factors`` [n, M, r] leave of a channel's unit power per antenna, [n, 1]."""
    return (1 - energies(factors).mean(1, keepdim=True)).clamp_min(_LEAST_FLOOR)


def gaussian_posterior(factors: Tensor, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For u = h + CN(0, diag(``noise``)), both [n, M], and h ~ CN(0, F F^H + floor I).

    With d = floor + noise and G = F / d, Woodbury's identity gives the inverse of u's covariance in O(M r^2):

        S^-1 = diag(1 / d) - G (I + F^H G)^-1 G^H

    Returns:
        The mean u - noise S^-1 u, [n, M]; log p(u) / p(u | h = 0), [n, 1]; and the diagonal of dx/du, [n, M].
    """
    white = floor_of(factors) + noise
    scaled = factors * white.reciprocal()[..., None]
    inverse, log_det = inverse_and_log_det(factors.mH @ scaled + identity(factors.shape[2], u))
    weights = scaled @ inverse
    solved = u / white - (weights @ (scaled.mH @ u[..., None]))[..., 0]
    evidence = (abs2(u) / noise - (u.conj() * solved).real + (noise / white).log()).sum(1) - log_det
    return u - noise * solved, evidence[:, None], 1 - noise * (1 / white - torch.linalg.vecdot(scaled, weights).real)
