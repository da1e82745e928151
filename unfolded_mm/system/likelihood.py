"""The exact likelihood of an ADC output: a Gaussian truncated to the sample's cell."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.system.planes import energy, rotated

# Beyond this many standard deviations from a cell, the tail is continued by its asymptote.
# Together with WIDE it keeps erfc and exp clear of float32's denormals, which are slow.
FAR = 8.0 / math.sqrt(2)
WIDE = 11.0 / math.sqrt(2)
NARROW = 1e-3
# No antenna counts for more than _MOST_LOCAL times the mean, and no run of this many for that times the typical one.
_RUN, _MOST_LOCAL = 9, 2.0
# The range of the factor that pins a 1-bit prediction to its power, and the least information times the variance.
PINNED, LEAST_INFORMATION = (0.7, 1.2), 1e-4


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
    half = (half_width * scale).clamp_min_(NARROW)
    gap = (offset * side).mul_(scale).sub_(half)
    held = gap.clamp_max(FAR)
    near, distant = held.clamp_min(-WIDE), torch.add(held, half, alpha=2).clamp_max_(WIDE)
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
        phase: complex [M], by which each antenna turns the signal before its ADC.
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
        return truncated_gaussian(self.centre - prediction, self.half_width, spread)

    def linearise(
        self, prediction: Tensor, variance: Tensor, pooled: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """The Gaussian observation that says what the cells do, given a ``prediction`` of the noiseless signal.

        This is the extrinsic message of expectation propagation, with one variance per frame. From a prediction of
        zero it reproduces Bussgang's model; the better the prediction, the less noise is left. Each
        sample counts by its own information, so an antenna with less noise or a finer ADC counts for more.

        Args:
            pooled: averages over the samples that are alike, if not all are. They then have a variance each.

        Returns:
            The observation, and its noise variance [F, 1, samples or 1, 1].
        """
        thermal = self.thermal.amin(-1, keepdim=True)
        spread = variance + thermal
        if self.sign_power is not None:
            # Signs cannot stop the prediction's scale from drifting, so the known power has to.
            wanted = (self.sign_power - spread.mean(2, keepdim=True)).clamp_min(0) + 1e-6
            pinned = (wanted / (_mean_power(prediction) + 1e-6)).sqrt().clamp(*PINNED)
            prediction = prediction * torch.where(self.sign_power > 0, pinned, 1)

        score, information = self.derivatives(prediction, variance + self.thermal)
        if self.thermal.shape[-1] > 1:
            share = _usable_share(information)
            score, information = score * share, information * share
        # The score's power equals the mean information when ``variance`` is right. When it is too small the power
        # is the larger, and dividing by that keeps the observation from overshooting.
        if pooled is None:
            information, shown = information.mean((1, 2, 3), keepdim=True), _mean_power(score)
        else:
            information, shown = (pooled(part.mean(3, keepdim=True)) for part in (information, 2 * score.square()))
        noise = information.maximum(shown).maximum(LEAST_INFORMATION / spread).reciprocal()
        return torch.addcmul(prediction, score, noise), (noise - variance).maximum(thermal)


def _usable_share(information: Tensor) -> Tensor:
    """Of each antenna's information, [F, 1, 1, M]. A step on the whole of a fine ADC's would overshoot."""
    own = information.detach().mean((1, 2))[:, None]
    local = torch.nn.functional.avg_pool1d(own, _RUN, 1, _RUN // 2, count_include_pad=False)
    local = torch.nn.functional.max_pool1d(local, _RUN, 1, _RUN // 2)
    typical = own.median(-1, keepdim=True).values.maximum(own.mean(-1, keepdim=True) / _MOST_LOCAL)
    usable = (typical / local.clamp_min(1e-30)).minimum(own.mean(-1, keepdim=True) / own.clamp_min(1e-30))
    return (_MOST_LOCAL * usable).clamp_max(1)[:, None]


def _mean_power(planes: Tensor) -> Tensor:
    return energy(planes)[:, None, None, None] / (planes.shape[2] * planes.shape[3])
