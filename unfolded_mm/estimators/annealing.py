"""The schedule of ``mm``: how its noise and its prior change over a run."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.estimators.priors.hierarchical import HierarchicalPrior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.gradient import BussgangTerm
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.system.planes import power, row_energy

# In shares of the run: when devices are first judged, when the noise is no longer inflated, and when the prior
# stops changing.
JUDGED, _NOISE_TRUE, SETTLED = 0.5, 0.65, 0.8
# The rest were fitted once, by a search over random operating points. Pairs go from JUDGED to SETTLED.
_A, _A_FADE = 0.3, 0.12  # a, and the SNR below which it grows, so that a weak device cannot fit noise peaks
_B = 0.25  # in units of v_n
_B_OWN = (0.5, 0.003)  # the share of a device's own mean power that is added to b
_EPSILON = (0.06, 0.3)  # in units of v_n
_INFLATION = 12.0
_LEAST_LEVEL, _LEAST_SNR = 0.004, 1e-4
# Below this matched-filter SNR, a device's x is too small to judge it by.
WEAK = 2.0
# Among weak devices a miss counts as this many false alarms, as it does in the learned estimators' loss.
_MISS_WEIGHT = 3.0


class InflatedTerm(BussgangTerm):
    """Bussgang's likelihood, with its noise raised by the residual's excess over it.

    Attributes:
        excess: the power of the last residual's matched filters over the noise, [F, 1, 1, 1].
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._antennas, self._modes = problem.capture.antennas, problem.pilots.modes
        # The inflation's cap. With OFDM it is each mode's own first measurement, as some may see far more than others.
        self._power = problem.input_power.clamp_min(1) if self._modes == 1 else None
        self._exponent, self._alive = 1.0, torch.ones_like(problem.snr, dtype=torch.bool)
        self.excess = torch.full_like(problem.thermal, math.inf)

    def anneal(self, progress: float, alive: Tensor) -> None:
        # The cap falls to 1, so that a residual which cannot be explained does not hold the run up.
        self._exponent, self._alive = max(0.0, 1 - (progress / _NOISE_TRUE) ** 2), alive

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        descent, _ = super().descent(y)
        if not self._exponent:
            return descent, descent.new_ones(len(descent), 1, 1, 1)
        by_mode = (len(descent), 1, -1, self._modes, 1)
        total, rows = (row_energy(descent) * self._alive).view(by_mode).sum(2), self._alive.view(by_mode).sum(2)
        measured = total / (rows.clamp_min(1) * self._antennas)
        self.excess = measured.amax(2, keepdim=True)
        self._power = measured.clamp_min(1) if self._power is None else self._power
        noise = (1 + _INFLATION * (measured - 1).relu()).minimum(self._power**self._exponent)
        return descent, noise if self._modes == 1 else noise.repeat(1, 1, descent.shape[2] // self._modes, 1)


@dataclass(frozen=True, eq=False)
class AnnealedPrior:
    """The paper's prior with the epsilon, a and b of one point in the schedule.

    Attributes:
        judged: whether devices are judged yet.
        shares: ``shares_at`` this point. As floats they would make ``torch.compile`` start afresh at every iteration.
        weak: bool [F, 1, K, 1], the devices in play whose ``snr`` is below ``WEAK``. None if there are none.
        oversampling: angles per antenna.
    """

    judged: bool
    shares: tuple[Tensor, ...]
    snr: Tensor
    log_odds: float
    weak: Tensor | None
    oversampling: float
    pooling: Pooling

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        assert noise is not None
        prior = self._prior(y, noise)
        if not self.judged:
            return prior.all_active(y, step * noise)
        if self.weak is None:
            return prior.shrinkage(y, u, step, noise)
        llr = torch.where(self.weak, self._weak_llr(y, (u - y) / step, self.weak), prior.llr(y))
        return prior.shrinkage_given(llr, y, step * noise)

    def early_llr(self, x: Tensor) -> Tensor:
        """The log ratio that ``x`` would get if it were judged now, with no inflation."""
        return replace(self, judged=True)._prior(x, x.new_ones(())).llr(x)

    def _prior(self, y: Tensor, noise: Tensor) -> HierarchicalPrior:
        (of_snr, of_own, of_level), snr = self.shares, (self.snr / noise).clamp_min(_LEAST_SNR)
        # At very high SNR, silent devices are still far above the noise when they are first judged.
        level = torch.addcmul(noise, of_snr, self.snr) if self.judged else noise
        b = torch.addcmul(_B * level, of_own, self.pooling.shared_out(row_energy(y)), value=1 / y.shape[-1])
        epsilon = of_level * level * (snr / (snr + 1)).square()
        a, pooling = _A + _A_FADE / snr, self.pooling
        return HierarchicalPrior(epsilon, a, b, self.log_odds, coupling=pooling.with_shared_angles, pooling=pooling)

    def _weak_llr(self, y: Tensor, descent: Tensor, weak: Tensor) -> Tensor:
        """The paper's detector on the matched filter, which for a silent device is noise of variance epsilon = 1.

        The Student-t has the mean power 1 + snr of an active device's, most of the excess being in its tail.
        """
        # The noise at each angle, from the weak devices, with 8 imagined ones in case they are few.
        noise = ((power(descent) * weak).sum(2, keepdim=True) + 8 / self.oversampling) / (weak.sum(2, keepdim=True) + 8)
        snr = self.snr.clamp(0.02, WEAK)
        a = (1 + snr) / (0.75 * snr)
        log_odds = self.log_odds + math.log(_MISS_WEIGHT)
        detector = HierarchicalPrior(
            torch.ones_like(a), a, a * (1 + snr / 4), log_odds, 1 / self.oversampling, pooling=self.pooling
        )
        return detector.llr((y + descent) * noise.rsqrt())


def shares_at(progress: float, like: Tensor) -> tuple[Tensor, ...]:
    """When the share ``progress`` of the run is done: the SNR's in the level, the own power's in b, and epsilon."""
    ramp = min(max((progress - JUDGED) / (SETTLED - JUDGED), 0.0), 1.0)
    own, epsilon = (start * (end / start) ** ramp for start, end in (_B_OWN, _EPSILON))
    return like.new_tensor((_LEAST_LEVEL * (1 - ramp), own, epsilon)).unbind()
