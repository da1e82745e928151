"""Priors for OFDM. A device's rows share its activity, its delays and its angles.

A narrowband prior judges one row at a time. It is given the rows in which the device is sparsest, and what the learned
one makes of each is then joined with what it made of the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Prior, Shrinkage
from unfolded_mm.estimators.priors.learned import PosteriorPrior, shrinkage_of
from unfolded_mm.operations.denoising import FIRST_FINE_LAYER, Known
from unfolded_mm.operations.grid import Grid
from unfolded_mm.operations.pooling import likely_snr
from unfolded_mm.operations.posterior import Judgement
from unfolded_mm.operations.smoothing import Smoother
from unfolded_mm.system.planes import abs2, power, to_complex, to_planes

# A device gets modes of its own from this layer on, if its log ratio and its SNR per block are above these. With
# less, the modes would be those of its noise.
_FIRST_OWN_LAYER, _SURE, _CLEAR = 6, 3.0, 8.0
# They are found from the angles that stand this far above the noise, and from this share of the nominal powers.
_LIT, _NOMINAL_SHARE = 4.0, 0.05
# With this many other rows above the noise, their profile over the angles counts for as much as a row's own.
# Modes have different delays and so different clusters, which limits it. Independent subcarriers have the same.
_OTHERS, _MOST_SHARED = 5.0, 0.35
_LEAST_SNR = 1e-4


@dataclass(frozen=True, eq=False)
class OwnModes:
    """One layer's prior, on each device's own frequency modes once those are known.

    Attributes:
        prior: the prior for rows of a given matched-filter SNR, [F, 1, K, 1].
        block_modes: the rows that span one block of subcarriers.
    """

    prior: Callable[[Tensor], Prior]
    known: Known
    block_modes: int
    grid: Grid
    smoother: Smoother | None

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        assert noise is not None, "the step measures the noise"
        likely = likely_snr(self.known.snr, self.known.pooling.modes)
        if self.known.layer < _FIRST_OWN_LAYER or self.block_modes == 1:
            return self.prior(likely).shrinkage(y, u, step, noise)
        basis, snr = self._own_modes(likely, u, noise)
        shares, u = abs2(basis), _rotated(basis.mH, u)
        noise = noise if noise.shape[2] == 1 else _mixed(shares.mT, noise)
        own = self.prior(snr).shrinkage(_rotated(basis.mH, y), u, step, noise)
        assert own.slope is not None
        update = _rotated(basis, u * own.gain if own.update is None else own.update)
        return Shrinkage(_mixed(shares, own.gain), own.llr, _mixed(shares, own.slope), update)

    @torch.no_grad()
    def _own_modes(self, likely: Tensor, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvectors [F, N B, L, L] of each device's covariance over its modes, and their powers as ``snr``."""
        rows = to_complex(u).unflatten(1, (-1, self.block_modes))
        noise, snr = (part[:, 0].unflatten(1, rows.shape[1:3]) for part in (noise.expand_as(u[:, :1]), likely))
        peak = (abs2(rows) / noise).amax(2)[:, None]
        grid, smoother = self.grid, self.smoother
        peak = (peak if smoother is None else smoother.smooth(peak))[:, 0, :, None]
        lit = (peak / (peak + _LIT)).square()
        measured = ((rows * lit) @ rows.mH - torch.diag_embed((noise * lit).sum(-1))) / math.prod(grid.array)

        level = measured.diagonal(dim1=2, dim2=3).real.sum(2).minimum(snr.sum((2, 3)))
        clear = level > _CLEAR * noise.mean((2, 3)) * grid.norm
        clear &= self.known.llr[:, 0, :: self.block_modes, 0] > _SURE
        basis, powers = torch.diag_embed(torch.ones_like(rows[..., 0])), snr[..., 0].clone()
        covariance = measured[clear] + _NOMINAL_SHARE * torch.diag_embed(powers[clear])
        powers[clear], basis[clear] = torch.linalg.eigh(covariance)
        return basis, powers.view_as(likely).maximum(likely.clamp_max(_LEAST_SNR))


@dataclass(frozen=True, eq=False)
class SharedAngles:
    """``rule``, with each gain drawn towards the Wiener gain that the device's other rows suggest for that angle.

    Attributes:
        independent: whether the rows are independent subcarriers, and not modes.
    """

    rule: PosteriorPrior
    independent: bool

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        logit, adapting, llr = judged = self.rule.judge(y, u, noise)
        if self.rule.known.layer < FIRST_FINE_LAYER or noise is None:
            return shrinkage_of(judged)
        gain, total = torch.sigmoid(logit), self.rule.known.pooling.total
        powers = gain * torch.addcmul(noise, gain, power(u))  # E|x|^2 given u
        size, others = powers.mean(-1, keepdim=True), (total(powers) - powers).clamp_min(1e-12)
        expected = others * (size / others.mean(-1, keepdim=True)) / noise
        seen = size / (size + noise.mean(-1, keepdim=True))
        count = (total(seen) - seen).square()
        share = (count / (count + _OTHERS**2)).clamp_max(1.0 if self.independent else _MOST_SHARED)
        logit = logit.lerp((expected + _LEAST_SNR).log(), share)
        # The shared part counts as following u fully. With less of an echo, crowded frames oscillate.
        return shrinkage_of(Judgement(logit, adapting * (1 - share) + share, llr))


def _rotated(basis: Tensor, planes: Tensor) -> Tensor:
    return to_planes((basis @ to_complex(planes).unflatten(1, basis.shape[1:3])).flatten(1, 2))


def _mixed(shares: Tensor, values: Tensor) -> Tensor:
    return (shares @ values[:, 0].unflatten(1, shares.shape[1:3])).flatten(1, 2)[:, None]
