"""``AnnealedPrior`` for narrowband, a row at a time."""

from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.annealing import (
    A_FADE,
    B_OWN,
    EPSILON,
    LEAST_LEVEL,
    LEAST_SNR,
    A,
    AnnealedPrior,
    B,
    between,
)
from unfolded_mm.estimators.fused.launch import LIGHT, Array, Frames, kernel, per_row
from unfolded_mm.estimators.fused.prior import row_energy, weigh
from unfolded_mm.estimators.prior import Shrinkage


class FusedAnnealedPrior(AnnealedPrior):
    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        assert noise is not None
        if self.judged and self.weak is not None:
            return super().shrinkage(y, u, step, noise)
        (frames, _, rows, angles), ramp = y.shape, float(self.ramp)
        gain, llr = y.new_empty(frames, 1, rows, angles), y.new_empty(frames, 1, rows, 1)
        schedule = LEAST_LEVEL * (1 - ramp) * self.judged, between(B_OWN, ramp), between(EPSILON, ramp)
        _anneal(y, per_row(y, self.snr, noise, step), schedule, self.log_odds, self.judged, gain, llr)
        return Shrinkage(gain, llr)


@kernel(LIGHT // 4)
def _anneal(
    frames: Frames, y: Array, known: Array, schedule: Array, log_odds: float, judged: bool, gain: Array, llr: Array
) -> None:
    least_level, own_share, epsilon_share = schedule
    for f in range(*frames):
        for k in range(y.shape[2]):
            snr, noise, step = known[f, k]
            level, visible, total = noise + least_level * snr, max(snr / noise, LEAST_SNR), row_energy(y, f, k)
            epsilon = epsilon_share * level * (visible / (visible + 1)) ** 2
            prior = f32(epsilon), f32(A + A_FADE / visible), f32(B * level + own_share * total / y.shape[3])
            llr[f, 0, k, 0] = weigh(y, f, k, total, prior, (f32(log_odds), f32(1), f32(0)), step * noise, judged, gain)
