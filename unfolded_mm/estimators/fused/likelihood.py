"""``system.likelihood``, a sample at a time."""

import math

from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.fused.launch import HEAVY, Array, Frames, Real, helper, kernel
from unfolded_mm.estimators.fused.maths import at_least, at_most, clamp, erfcx, exp, mean_square
from unfolded_mm.system.likelihood import FAR, LEAST_INFORMATION, NARROW, PINNED, WIDE, Cells

# A float32 sum takes this many samples, so that long pilots lose no precision.
_RUN = 4096


class FusedCells(Cells):
    def _truncated(self, prediction: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        frames, _, samples, antennas = shape = self.centre.shape
        scale = spread.rsqrt().expand(frames, 1, samples if spread.shape[2] > 1 else 1, antennas)
        score, information = self.centre.new_empty((2, *shape))
        _derivatives(self.centre, self.half_width.expand(shape), prediction.expand(shape), scale, score, information)
        return score, information


@helper
def truncated_gaussian(offset: Real, half_width: Real, scale: Real) -> tuple[Real, Real]:
    """With ``scale`` = variance^-1/2."""
    half = at_least(half_width * scale, NARROW)
    gap = abs(offset) * scale - half
    held = at_most(gap, FAR)
    near, distant = at_least(held, -WIDE), at_most(held + f32(2) * half, WIDE)
    at_near, at_distant = exp(-near * near), exp(-distant * distant)
    tail = at_near * erfcx(abs(near))
    norm = f32(math.pi**-0.5) / ((tail if near > 0 else f32(2) - tail) - at_distant * erfcx(distant))
    mean = (at_near - at_distant) * norm
    information = clamp(mean * mean + (distant * at_distant - near * at_near) * norm, 0, 0.5)
    return (gap - held + mean) * (-scale if offset < 0 else scale), information * (f32(2) * scale * scale)


@helper
def linearise(
    centre: Array, half_width: Array, thermal: Real, sign_power: Real, prediction: Array, variance: Real, out: Array
) -> Real:
    """For one frame with its real samples in a line. ``out`` gets the observation, whose noise is returned."""
    spread, pinned = variance + thermal, f32(1)
    if sign_power > 0:
        wanted = at_least(sign_power - spread, 0) + 1e-6
        pinned = clamp(f32(math.sqrt(wanted / (2 * mean_square(prediction) + 1e-6))), PINNED[0], PINNED[1])
    scale, information = f32(1 / math.sqrt(spread)), 0.0
    for start in range(0, len(out), _RUN):
        centres, halves, predicted, score = centre[start:], half_width[start:], prediction[start:], out[start:]
        total = f32(0)
        for i in range(min(_RUN, len(score))):
            score[i], each = truncated_gaussian(centres[i] - pinned * predicted[i], halves[i], scale)
            total += each
        information += float(total)
    noise = f32(1 / max(information / len(out), 2 * mean_square(out), LEAST_INFORMATION / spread))
    for i in range(len(out)):
        out[i] = pinned * prediction[i] + noise * out[i]
    return at_least(noise - variance, thermal)


@kernel(HEAVY)
def _derivatives(
    frames: Frames,
    centre: Array,
    half_width: Array,
    prediction: Array,
    scale: Array,
    score: Array,
    information: Array,
) -> None:
    for f in range(*frames):
        for part in range(2):
            for t in range(centre.shape[2]):
                scales = scale[f, 0, t % scale.shape[2]]
                for m in range(centre.shape[3]):
                    at = f, part, t, m
                    offset = centre[at] - prediction[at]
                    score[at], information[at] = truncated_gaussian(offset, half_width[at], scales[m])
