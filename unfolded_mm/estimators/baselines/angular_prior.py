"""The prior of ``angular_gamp``: each angle of an active device is zero or Gaussian, as its neighbours suggest."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.estimators.baselines.angular_frame import AngularFrame
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.operations.smoothing import Smoother

# The decay of the smoothing kernels, in steps of the grid: for the variance of a narrow and of a wide cluster, and for
# the components' weights. A planar array has more neighbours close by, so its kernels are shorter.
_NARROW, _WIDE, _SUPPORT, _PLANAR = 0.6, 3.0, 1.5, 0.4
_LEAST_WEIGHT = 0.002
# An active device's power over its nominal one is Gamma distributed with this shape, and is held below this bound.
_FADING, _MOST_POWER = 3.0, 4.0
_SURE = 30.0


class Learned(NamedTuple):
    """What EM knows of each row, were its device active.

    Attributes:
        nominal: the power that the gain gives an angle, [F, 1, K, 1].
        power: the posterior E|x|^2, [F, 1, K, G].
        shares: the posterior probability of zero and of each Gaussian, [F, components, K, G].
    """

    nominal: Tensor
    power: Tensor
    shares: Tensor


class Posterior(NamedTuple):
    """x has the mean ``gain`` u and the variance ``spread`` times the noise. ``llr`` is [F, 1, K, 1]."""

    gain: Tensor
    spread: Tensor
    llr: Tensor
    learned: Learned


@dataclass(frozen=True, eq=False)
class AngularPrior:
    """A Bernoulli-Gaussian mixture for each angle, under one activity for all of a device's angles and modes.

    The Gaussians' variances are the posterior power, averaged over the nearest angles, over more of them, over all,
    and with OFDM over the device's modes. The weights are the neighbours' posterior ones. An angle is left out of
    its own local averages, or noise would vouch for itself.

    Attributes:
        kernels: the narrow, the wide and the weights' kernel, which on a stated array are matrices [3, G, G].
    """

    problem: Problem
    kernels: Smoother | Tensor

    @classmethod
    def of(cls, problem: Problem) -> "AngularPrior":
        grid, like = problem.grid, problem.observation
        if isinstance(grid, AngularFrame):
            distance = grid.distance.to(like)
        else:
            steps = [torch.arange(size, dtype=like.dtype, device=like.device) for size in grid.shape]
            axes = torch.meshgrid([step.minimum(len(step) - step) for step in steps], indexing="ij")
            distance = torch.stack(axes).sum(0).view(1, -1) / (1 if len(grid.shape) == 1 else _PLANAR)
        kernels = (-distance / like.new_tensor([_NARROW, _WIDE, _SUPPORT])[:, None, None]).clamp_min(-_SURE).exp()
        kernels = torch.where(distance > 0, kernels, 1e-9)  # not 0, for a grid of one angle
        if isinstance(grid, AngularFrame):
            return cls(problem, kernels / kernels.sum(2, keepdim=True))
        return cls(problem, Smoother(grid, kernels[:, 0]))

    def start(self) -> Learned:
        """The nominal power at every angle, and equal shares."""
        nominal, components = self.problem.snr, 4 if self.problem.pilots.modes == 1 else 5
        power = nominal.expand(-1, -1, -1, self.problem.grid.size)
        return Learned(nominal, power, torch.full_like(power, 1 / components).expand(-1, components, -1, -1))

    def posterior(self, learned: Learned, seen: Tensor, noise: Tensor) -> Posterior:
        """One step of EM, for u = x + CN(0, ``noise``) with ``seen`` = |u|^2, [F, 1, K, G]."""
        pooling, seen = Pooling(self.problem.pilots.modes), seen / noise
        ratios = self.variances(learned) / noise
        weights = self.smoothed(learned.shares, slice(2, 3)) + _LEAST_WEIGHT
        gains = ratios / (1 + ratios)
        # Each component's density over that of noise alone.
        logs = torch.addcmul((weights / (1 + ratios)).log(), seen, gains)
        peak = logs.amax(1, keepdim=True)
        shares = (logs - peak).clamp_min(-_SURE).exp()
        total = shares.sum(1, keepdim=True)
        shares = shares / total
        weighted = shares * gains
        gain, square = weighted.sum(1, keepdim=True), (weighted * gains).sum(1, keepdim=True)
        power = torch.addcmul(gain, square, seen) * noise

        # An oversampled grid shows the same evidence ``norm`` times. A learned prior can shrink until it suits a
        # silent device, so the power that it came to is evidence too.
        evidence = (peak + (total / weights.sum(1, keepdim=True)).log()).sum(-1, keepdim=True) / self.problem.grid.norm
        fading = (pooling.total(power.mean(-1, keepdim=True)) / pooling.total(learned.nominal)).clamp_min(1e-12)
        faded, shape = fading.clamp_max(1), _FADING * pooling.modes**0.5  # a wide band fades less
        llr = pooling.total(evidence) + shape * (faded.log() - faded + 1) + self.problem.log_odds

        belief = torch.sigmoid(llr.clamp(-_SURE, _SURE))
        spread = belief * torch.addcmul(gain, (square - belief * gain.square()).relu(), seen)
        power = power * (_MOST_POWER / fading).clamp_max(1)
        return Posterior(belief * gain, spread, llr, Learned(learned.nominal, power, shares))

    def variances(self, learned: Learned) -> Tensor:
        """Of each component, [F, components, K, G]. The first is zero."""
        local, mean = self.smoothed(learned.power, slice(2)), learned.power.mean(-1, keepdim=True)
        variances = [torch.zeros_like(learned.power), local, mean.expand_as(learned.power)]
        if (modes := self.problem.pilots.modes) > 1:
            profile = (Pooling(modes).total(learned.power + local[:, :1]) - learned.power).relu() / 2
            variances.append(profile * (mean / Pooling(modes).total(mean).clamp_min(1e-20)))
        return torch.cat(variances, dim=1)

    def smoothed(self, values: Tensor, which: slice) -> Tensor:
        """``values`` [F, C, K, G], none negative, convolved over the angles with some of the kernels."""
        if isinstance(self.kernels, Smoother):
            return self.kernels.smooth(values, which)
        return torch.einsum("fckg,chg->fckh", values, self.kernels[which])
