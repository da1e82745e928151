"""The exact likelihood of an ADC output: a Gaussian truncated to the sample's cell."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.operations import kernels
from unfolded_mm.operations.elementary import at_least, at_most, erfcx, exp
from unfolded_mm.operations.kernels import Array, Kernel, Real, helper
from unfolded_mm.system.planes import rotated, row_energy

# Beyond this many standard deviations from a cell, the tail is continued by its asymptote.
# Together with _WIDE it keeps erfc and exp clear of float32's denormals, which are slow.
_FAR = 8.0 / math.sqrt(2)
_WIDE = 11.0 / math.sqrt(2)
_NARROW = 1e-3
# No antenna counts for more than _MOST_LOCAL times the mean, and no run of this many for that times the typical one.
_RUN, _MOST_LOCAL = 9, 2.0
# The range of the factor that pins a 1-bit prediction to its power, and the least information times the variance.
_PINNED, _LEAST_INFORMATION = (0.7, 1.2), 1e-4
# Antennas that have a noise each are taken to be alike within the factor that so many samples give by chance.
_CHANCE, _SAMPLES = 1.5, 32
_mean = partial(torch.mean, dim=(1, 2), keepdim=True)


def truncated_gaussian(offset: Tensor, half_width: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """First and second derivatives of log P(y in cell), for y ~ CN(p, variance), on each real part.

    Args:
        offset: the cell's centre less p.
        half_width: half the cell's width.
        variance: of the complex y, so twice that of each real part.

    Returns:
        The score (E[y | cell] - p) / variance, and the information (1 - Var[y | cell] / Var[y]) / variance.
    """
    # This runs on every sample in every layer, so temporaries are reused wherever autograd allows it.
    scale = variance.rsqrt()
    # The cell is mirrored to the upper side, where erfc keeps its relative precision.
    side = offset.detach().sign().add_(0.5).sign_()  # never 0, which would cut the gradient
    half = (half_width * scale).clamp_min_(_NARROW)
    gap = (offset * side).mul_(scale).sub_(half)
    held = gap.clamp_max(_FAR)
    near, distant = held.clamp_min(-_WIDE), torch.add(held, half, alpha=2).clamp_max_(_WIDE)
    norm = torch.erfc(near).sub_(torch.erfc(distant)).reciprocal_()
    log_peak = offset.new_full((), -0.5 * math.log(math.pi))
    at_near, at_distant = (torch.addcmul(log_peak, edge, edge, value=-1).exp_() * norm for edge in (near, distant))
    mean = at_near - at_distant
    information = (mean * mean).addcmul_(distant, at_distant).addcmul_(near, at_near, value=-1).clamp_(0, 0.5)
    return (gap - held).add_(mean).mul_(side).mul_(scale), information.mul_(2 / variance)


@dataclass(eq=False)
class Cells:
    """The ADC cell of every real sample, as planes [F, 2, T, M].

    Attributes:
        thermal: the thermal noise variance, [F, 1, 1, M or 1].
        sign_power: at 1 bit, mean |Y|^2 of the frames whose threshold is zero, and zero for any others.
        phase: complex [M], by which each antenna rotates the signal before its ADC.
    """

    centre: Tensor
    half_width: Tensor
    thermal: Tensor
    sign_power: Tensor | None
    phase: Tensor | None = None

    def derivatives(self, prediction: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """``truncated_gaussian`` for an ADC input that is CN(``prediction``, ``spread``), but for ``phase``."""
        if self.phase is None:
            return self._truncated(prediction, spread)
        score, information = self._truncated(rotated(prediction, self.phase), spread)
        return rotated(score, self.phase.conj()), information

    def _truncated(self, prediction: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        if not kernels.usable(self.centre, self.half_width, prediction, spread):
            return truncated_gaussian(self.centre - prediction, self.half_width, spread)
        frames, _, _, antennas = shape = self.centre.shape
        score, information = self.centre.new_empty((2, *shape))
        scale = spread.rsqrt().expand(frames, 1, -1, antennas)
        _derivatives(self.centre, self.half_width, prediction.expand(shape), scale, score, information)
        return score, information

    def linearise(
        self,
        prediction: Tensor,
        variance: Tensor,
        pooled: Callable[[Tensor], Tensor] = _mean,
        profile: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The Gaussian observation that says what the cells do, given a ``prediction`` of the noiseless signal.

        This is the extrinsic message of expectation propagation, with one variance per frame. From a prediction of
        zero it reproduces Bussgang's model; the better the prediction, the less noise is left. Each
        sample counts by its own information, so an antenna with less noise or a finer ADC counts for more.

        Args:
            pooled: averages over the samples that are alike, by default all. Each such set has a variance of its own.
            profile: the factor [F, 1, 1, M] on ``variance`` at each antenna. Each then has a noise of its own.

        Returns:
            The observation, and its noise variance [F, 1, samples or 1, M or 1].
        """
        thermal = self.thermal.amin(-1, keepdim=True)
        spread = variance + thermal
        if self.sign_power is not None:
            # Signs cannot stop the prediction's scale from drifting, so the known power has to.
            wanted = (self.sign_power - spread.mean(2, keepdim=True)).clamp_min(0) + 1e-6
            pinned = (wanted / (_mean(_powers(prediction)) + 1e-6)).sqrt().clamp(*_PINNED)
            prediction = prediction * torch.where(self.sign_power > 0, pinned, 1)

        variances = variance if profile is None else variance * profile
        score, information = self.derivatives(prediction, spreads := variances + self.thermal)
        if spreads.shape[-1] > 1:
            share = _usable_share(information) if profile is None else _levelling(score, information)
            score, information = score * share, information * share
        # The score's power equals the mean information when ``variance`` is right. When it is too small the power
        # is the larger, and dividing by that keeps the observation from overshooting.
        information = pooled(information.mean(3, keepdim=True)).maximum(pooled(_powers(score)))
        noise = information.maximum(_LEAST_INFORMATION / spread).reciprocal()
        observation = torch.addcmul(prediction, score, noise)
        if profile is None:
            return observation, (noise - variance).maximum(thermal)
        return observation, (noise * share - variances).maximum(self.thermal)


def _levelling(score: Tensor, information: Tensor) -> Tensor:
    """The factors [F, 1, 1, M] that give all antennas the mean information, as far as they differ beyond chance."""
    share = (information.mean((1, 2, 3), keepdim=True) / _mean(information).maximum(2 * _mean(score.square()))).detach()
    chance = _CHANCE ** max(_SAMPLES / score.shape[2], 1) ** 0.5
    return share / share.clamp(1 / chance, chance)


def _usable_share(information: Tensor) -> Tensor:
    """Of each antenna's information, [F, 1, 1, M]. A step on the whole of a fine ADC's would overshoot."""
    own = information.detach().mean((1, 2))[:, None]
    local = torch.nn.functional.avg_pool1d(own, _RUN, 1, _RUN // 2, count_include_pad=False)
    local = torch.nn.functional.max_pool1d(local, _RUN, 1, _RUN // 2)
    typical = own.median(-1, keepdim=True).values.maximum(own.mean(-1, keepdim=True) / _MOST_LOCAL)
    usable = (typical / local.clamp_min(1e-30)).minimum(own.mean(-1, keepdim=True) / own.clamp_min(1e-30))
    return (_MOST_LOCAL * usable).clamp_max(1)[:, None]


def _powers(planes: Tensor) -> Tensor:
    """The mean of |.|^2 over the antennas, [F, 1, samples, 1]."""
    return row_energy(planes) / planes.shape[3]


@helper
def _one_sample(offset: Real, half_width: Real, scale: Real) -> tuple[Real, Real]:
    """``truncated_gaussian``, with ``scale`` = variance^-1/2."""
    half = at_least(half_width * scale, _NARROW)
    gap = abs(offset) * scale - half
    held = at_most(gap, _FAR)
    near, distant = at_least(held, -_WIDE), at_most(held + f32(2) * half, _WIDE)
    at_near, at_distant = exp(-near * near), exp(-distant * distant)
    tail = at_near * erfcx(abs(near))
    norm = f32(math.pi**-0.5) / ((tail if near > 0 else f32(2) - tail) - at_distant * erfcx(distant))
    mean = (at_near - at_distant) * norm
    information = at_most(at_least(mean * mean + (distant * at_distant - near * at_near) * norm, 0), 0.5)
    return (gap - held + mean) * (-scale if offset < 0 else scale), information * (f32(2) * scale * scale)


@Kernel
def _derivatives(
    centre: Array, half_width: Array, prediction: Array, scale: Array, score: Array, information: Array
) -> None:
    for f in range(len(centre)):
        for part in range(2):
            for t in range(centre.shape[2]):
                scales = scale[f, 0, t % scale.shape[2]]
                for m in range(centre.shape[3]):
                    at = f, part, t, m
                    score[at], information[at] = _one_sample(centre[at] - prediction[at], half_width[at], scales[m])
