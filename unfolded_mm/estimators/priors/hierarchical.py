"""The paper's hierarchical prior: a silent device is CN(0, epsilon), an active one Student-t (a, b) at each angle."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.operations.pooling import NARROWBAND, Pooling
from unfolded_mm.system.planes import power

# The sigmoid is 0 or 1 to working precision well before this, and further out it gives denormals, which are slow.
SURE = 50.0


@dataclass(frozen=True, eq=False)
class HierarchicalPrior:
    """The prior of section III-A. Tensors broadcast against [F, 1, K, 1], so each device may have its own.

    Attributes:
        epsilon: the variance of a silent device's entries.
        a, b: the shape and rate of the Gamma prior on an active entry's precision.
        log_odds: log(q_s / (1 - q_s)), which is where a learned threshold goes.
        temperature: multiplies log(P1 / P0). It is 1 in the paper.
        coupling: smooths |x|^2 over neighbouring angles, or over a device's rows. The paper has none.
        pooling: joins the evidence of a device's rows.
        bias_per_angle: is added to each entry's log ratio. It is 0 in the paper.
    """

    epsilon: Tensor
    a: Tensor
    b: Tensor
    log_odds: Tensor | float
    temperature: Tensor | float = 1.0
    coupling: Callable[[Tensor], Tensor] | None = None
    pooling: Pooling = NARROWBAND
    bias_per_angle: Tensor | float = 0.0

    def llr(self, x: Tensor) -> Tensor:
        """The activity detector: log(q_s P1 / ((1 - q_s) P0)), positive for an active device."""
        return self._llr(*self._statistics(x))

    def log_density(self, x: Tensor) -> Tensor:
        """log p(x), [F], by Bayes' rule: p(x) = q_s P1 / P(active | x)."""
        total, shifted = self._statistics(x)
        log_odds = x.new_zeros(()) + self.log_odds
        active = self._log_slab(shifted) - x.shape[-1] * math.log(math.pi) + logsigmoid(log_odds)
        return (active - logsigmoid(self._llr(total, shifted))).sum((1, 2, 3))

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        """J / (J + 2 Lambda_0 + 2 Lambda_1 W) with the weights of Table I taken at ``y``, where 2 / J = step noise."""
        total, shifted = self._statistics(y)
        return self._weigh(shifted, self._llr(total, shifted), step if noise is None else step * noise)

    def shrinkage_given(self, llr: Tensor, y: Tensor, variance: Tensor) -> Shrinkage:
        """The same with the activity log ratio ``llr`` given, for ``variance`` = 2 / J."""
        return self._weigh(self.b + power(y), llr, variance)

    def all_active(self, y: Tensor, variance: Tensor) -> Shrinkage:
        """The same with every lambda_1 held at 1."""
        shifted = self._coupled(power(y)).add_(self.b)
        return Shrinkage(shifted / (shifted + variance * (1 + self.a)), torch.full_like(shifted[..., :1], SURE))

    def _weigh(self, shifted: Tensor, llr: Tensor, variance: Tensor) -> Shrinkage:
        sure = llr.clamp(-SURE, SURE)
        silent = variance * torch.sigmoid(-sure) / self.epsilon
        active = variance * torch.sigmoid(sure) * (1 + self.a)
        return Shrinkage(torch.addcdiv(1 + silent, active, shifted).reciprocal_(), llr)

    def _statistics(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """sum |x|^2 of each device, and b + |x|^2 of each entry."""
        entries = power(x)
        return entries.sum(-1, keepdim=True), self.b + self._coupled(entries)

    def _coupled(self, entries: Tensor) -> Tensor:
        return entries if self.coupling is None else self.coupling(entries)

    def _log_slab(self, shifted: Tensor) -> Tensor:
        """log P1 without its powers of pi. P0 and P1 themselves are products of M factors, and overflow."""
        per_entry = self.a.log() + self.a * self.b.log()
        return shifted.shape[-1] * per_entry - (1 + self.a) * shifted.log().sum(-1, keepdim=True)

    def _llr(self, total: Tensor, shifted: Tensor) -> Tensor:
        ratio = self._log_slab(shifted) + total / self.epsilon + shifted.shape[-1] * self.epsilon.log()
        odds = self.pooling.mean(self.log_odds) if isinstance(self.log_odds, Tensor) else self.log_odds
        return self.pooling.evidence(self.temperature * (ratio + self.bias_per_angle * shifted.shape[-1])) + odds
