"""The learned shrinkage rule: from u, a channel in Gaussian noise, to each entry's gain and each device's log ratio.

With rho = |u|^2 / noise, smoothed over neighbours, an active entry gets the gain

    g = 1 / (1 + (1 + a) / (b + rho)^sharpness),

which is the paper's weight at sharpness 1. Seen as a Wiener gain, g gives each entry the log ratio
rho g + log(1 - g); their sum, less epsilon each, is the device's. The ``Denoiser`` corrects both.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unfolded_mm.operations.denoiser import LLR_UNIT, Denoiser
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.operations.posterior import SURE, Judgement
from unfolded_mm.operations.smoothing import Smoother
from unfolded_mm.operations.values import Values
from unfolded_mm.system.planes import abs2, power, to_complex

KERNEL_WIDTHS: tuple[float, ...] = (2.5, 7.0, 2.0, 12.0)
# The network on each entry joins in from this layer on. By then most devices are ruled out, so it costs little.
FIRST_FINE_LAYER = 2
# An entry this far above the noise passes whole. The cap keeps its rounding error out of its neighbours.
_STRONG = 1e4
# The networks cannot overturn strong evidence, whatever they make of input unlike their training.
_MOST_CORRECTION = 12.0
# A device too weak to rise above the noise gives no evidence either way. At this SNR it gives half.
_HALF_VISIBLE = 0.25
# 1 - g stops here, which bounds what one strong entry costs.
_LEAST_REST = 0.001
# The gain grows with |u|, which adds about this much of g (1 - g) to the slope dx/du.
_ADAPTING = 0.5
# A learned bias of about 1 stands for this much at each angle.
_BIAS_UNIT = 0.1


class Known(NamedTuple):
    """What a layer knows of each row before it sees u. Tensors are [F, 1, K, .].

    Attributes:
        snr, llr: the matched-filter SNR, and the last log ratio.
        context: the operating point as the row sees it.
        alive: false for a spare row, whose result is not used.
        rows: each one's number among all the rows of the problem.
    """

    layer: int
    values: Values
    snr: Tensor
    llr: Tensor
    context: Tensor
    alive: Tensor
    rows: Tensor
    pooling: Pooling


@dataclass(frozen=True, eq=False)
class Denoising:
    """The rule, for all layers of one run."""

    grid: FourierGrid
    smoother: Smoother | None
    denoiser: Denoiser | None
    log_odds: float

    def __call__(self, known: Known, y: Tensor, u: Tensor, noise: Tensor) -> Judgement:
        """For planes ``u`` with ``noise`` [F, 1, K or 1, G], which came from ``y``."""
        pooling, antennas = known.pooling, math.prod(self.grid.array)
        fine, precision = self.denoiser is not None and known.layer >= FIRST_FINE_LAYER, noise.reciprocal()
        rho = power(u).mul_(precision).clamp_max_(_STRONG)
        smoothed = self._smoothed(rho, slice(2 if fine else 1))
        visible = known.snr * precision.mean(-1, keepdim=True) / self.grid.norm
        logit, evidence, features = _closed_form(known, rho, smoothed[:, :1], visible, antennas)
        llr = LLR_UNIT * _compressed(pooling.evidence(evidence)) + pooling.mean(known.values["bias"]) + self.log_odds
        adapting = logit.new_tensor(_ADAPTING)
        if self.denoiser is None:
            return Judgement(logit, adapting, llr)
        correction, summary = self.denoiser.judge_devices(known.layer, torch.cat((features, known.context), dim=-1))
        if fine:
            outputs = self.denoiser.judge_entries(self._entry_features(y, u, precision, rho, smoothed), summary)
            to_logit, to_slope, to_llr = outputs.unflatten(0, u[:, :1].shape[:3]).unbind(3)
            logit, adapting = torch.add(logit, to_logit, alpha=2).clamp_(-SURE, SURE), to_slope + adapting
            correction = correction + antennas**0.5 * to_llr.mean(-1, keepdim=True)
        correction = _MOST_CORRECTION * torch.tanh(correction / _MOST_CORRECTION)
        return Judgement(logit, adapting, llr + pooling.mean(correction))

    def _smoothed(self, entries: Tensor, which: slice) -> Tensor:
        if self.smoother is None:
            return entries.expand(-1, len(KERNEL_WIDTHS[which]), -1, -1)
        return self.smoother.smooth(entries, which)

    def _entry_features(self, y: Tensor, u: Tensor, precision: Tensor, rho: Tensor, smoothed: Tensor) -> Tensor:
        """Log powers over the noise, [F K, features, G]."""
        # Seen through a taper, strong rays stay out of the empty angles.
        tapered = abs2(self.grid.analyse(self.grid.synthesise(to_complex(u)) * self.grid.taper(u)))[:, None]
        relative_noise = (precision.mean(-1, keepdim=True) / precision).expand_as(rho)
        powers = rho, tapered * precision, power(y).mul_(precision), relative_noise, smoothed
        # The last two places are for the tapered logarithm, smoothed.
        logs = torch.cat([each.transpose(1, 2) for each in (*powers, smoothed)], dim=2)
        logs[:, :, :-2].clamp_max_(_STRONG).add_(1).log_().mul_(0.5)
        logs[:, :, -2:] = self._smoothed(logs[:, None, :, 1].clone(), slice(2, None)).transpose(1, 2)
        return logs.flatten(0, 1)


def _compressed(evidence: Tensor) -> Tensor:
    """``evidence`` in units of ``LLR_UNIT``, growing only slowly where it is large."""
    return torch.asinh(evidence / LLR_UNIT)


def _closed_form(
    known: Known, rho: Tensor, smoothed: Tensor, visible: Tensor, antennas: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The logit of each entry's gain, each row's evidence, and its features for the ``Denoiser``, [F, 1, K, .].

    ``visible`` is each row's nominal SNR over the measured noise.
    """
    values, share = known.values, visible / (visible + _HALF_VISIBLE)
    level, offset = (smoothed + values["log_b"].exp()).log_(), share.log() - functional.softplus(values["log_a"])
    logit = (level * values["log_sharpness"].exp()).add_(offset).clamp_(-SURE, SURE)
    gain = torch.sigmoid(logit)
    ratio = (_LEAST_REST - gain).log1p_().addcmul_(rho, gain)
    rho, level, gain, ratio = (entries.mean(-1, keepdim=True) for entries in (rho, level, gain, ratio))
    ratio = ratio - share * values["log_epsilon"].exp() + _BIAS_UNIT * values["bias_per_angle"]
    evidence = values["log_temperature"].exp() * antennas * ratio
    mean_log = (rho + 0.01).log()
    described = (  # the constants only bring each to a range of about +-2
        _compressed(evidence) / 2,
        mean_log / 2,  # the device's power over the noise
        torch.asinh(mean_log * antennas**0.5) / 2,  # how significant that is
        level - mean_log,  # how uneven it is over the angles
        torch.asinh(gain * 10),  # the share of the angles in use
        visible.log().clamp(-8, 12) / 4,
        torch.tanh(known.llr / 8),
    )
    return logit, evidence, torch.cat(described, dim=-1)
