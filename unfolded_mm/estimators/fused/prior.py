"""``HierarchicalPrior`` for narrowband with no coupling, a row at a time."""

import math

from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.fused.launch import LIGHT, Array, Frames, Real, helper, kernel, per_row
from unfolded_mm.estimators.fused.maths import clamp, log, power, sigmoid
from unfolded_mm.estimators.prior import SURE, HierarchicalPrior, Shrinkage


class FusedHierarchicalPrior(HierarchicalPrior):
    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        frames, _, rows, angles = y.shape
        gain, llr = y.new_empty(frames, 1, rows, angles), y.new_empty(frames, 1, rows, 1)
        known = self.epsilon, self.a, self.b, self.log_odds, self.temperature, self.bias_per_angle
        _shrink(y, per_row(y, *known, step if noise is None else step * noise), gain, llr)
        return Shrinkage(gain, llr)


@kernel(LIGHT // 4)
def _shrink(frames: Frames, y: Array, known: Array, gain: Array, llr: Array) -> None:
    for f in range(*frames):
        for k in range(y.shape[2]):
            epsilon, a, b, log_odds, temperature, bias_per_angle, variance = known[f, k]
            detector = log_odds, temperature, bias_per_angle
            llr[f, 0, k, 0] = weigh(y, f, k, row_energy(y, f, k), (epsilon, a, b), detector, variance, True, gain)


@helper
def row_energy(y: Array, f: int, k: int) -> Real:
    total = f32(0)
    for g in range(y.shape[3]):
        total += power(y, f, k, g)
    return total


@helper
def weigh(
    y: Array, f: int, k: int, energy: Real, prior: Array, detector: Array, variance: Real, judged: bool, gain: Array
) -> Real:
    """Fills one row of ``gain``, and returns its log ratio. A row that is not ``judged`` counts as active."""
    (epsilon, a, b), (log_odds, temperature, bias_per_angle), angles = prior, detector, y.shape[3]
    silent, active, llr = f32(1), variance * (f32(1) + a), f32(SURE)
    if judged:
        logs = f32(0)
        for g in range(angles):
            logs += log(b + power(y, f, k, g))
        per_entry = math.log(a) + a * math.log(b) + math.log(epsilon) + bias_per_angle
        llr = f32(temperature * (angles * per_entry - (1 + a) * logs + energy / epsilon) + log_odds)
        sure = clamp(llr, -SURE, SURE)
        silent, active = silent + variance * sigmoid(-sure) / epsilon, active * sigmoid(sure)
    for g in range(angles):
        shifted = b + power(y, f, k, g)
        gain[f, 0, k, g] = shifted / (silent * shifted + active)
    return llr
