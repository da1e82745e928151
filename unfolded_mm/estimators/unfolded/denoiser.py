"""The prior of ``unfolded_plus``: weights taken from u, which message passing makes a channel in Gaussian noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from unfolded_mm.estimators.pooling import NARROWBAND, Pooling
from unfolded_mm.estimators.prior import Shrinkage
from unfolded_mm.estimators.unfolded.coupling import Smoother
from unfolded_mm.estimators.unfolded.linear import Linear
from unfolded_mm.system.grid import Grid
from unfolded_mm.system.planes import abs2, power, to_complex

KERNEL_WIDTHS: tuple[float, ...] = (2.5, 7.0, 2.0, 12.0)
# The network on each entry joins in from this layer on. By then most devices are ruled out, so it costs little.
FIRST_FINE_LAYER = 2
# An entry this far above the noise passes whole. The cap keeps its rounding error out of its neighbours.
STRONG = 1e4
# The networks cannot overturn strong evidence, whatever they make of input unlike their training.
MOST_CORRECTION = 12.0
# A device too weak to rise above the noise gives no evidence either way. At this SNR it gives half.
HALF_VISIBLE = 0.25
# Logits stop here, short of denormals, and 1 - g stops at LEAST_REST, which bounds what one strong entry costs.
SURE, LEAST_REST = 20.0, 0.001
# The gain grows with |u|, which adds about this much of g (1 - g) to the slope dx/du.
ADAPTING = 0.5
# Learned values of about 1 stand for these.
LLR_UNIT, BIAS_UNIT = 4.0, 0.1
_DEVICE_FEATURES, _ENTRY_FEATURES, _DEVICE_WIDTH = 7, 8, 32


class Denoiser(nn.Module):
    """Two small networks, shared by all layers: one looks at a device as a whole, one at each of its angles."""

    def __init__(self, layers: int, context_width: int, width: int) -> None:
        super().__init__()
        self.layer_bias = nn.Parameter(torch.zeros(layers, _DEVICE_WIDTH))
        self.device_in = Linear(_DEVICE_FEATURES + context_width, _DEVICE_WIDTH)
        self.device_hidden = Linear(_DEVICE_WIDTH, _DEVICE_WIDTH)
        self.device_llr = Linear(_DEVICE_WIDTH, 1)
        self.device_out = Linear(_DEVICE_WIDTH, 2 * width + 3)
        self.entry_in = nn.Linear(_ENTRY_FEATURES, width, bias=False)
        self.entry_hidden = nn.Linear(width, width, bias=False)
        self.entry_out = nn.Linear(width, 3, bias=False)
        # Training starts from the closed-form rule.
        for start in (self.device_llr.weight, self.device_llr.bias, self.entry_out.weight):
            nn.init.zeros_(start)

    def judge_devices(self, layer: int, features: Tensor) -> tuple[Tensor, Tensor]:
        """A correction to each device's log ratio, and a summary of the device for ``judge_entries``."""
        hidden = functional.silu(self.device_in(features) + self.layer_bias[layer].to(features))
        hidden = functional.silu(self.device_hidden(hidden))
        return LLR_UNIT * self.device_llr(hidden), hidden

    def judge_entries(self, features: Tensor, summary: Tensor) -> Tensor:
        """From [rows, features, G] to [rows, 3, G]: corrections to the gain, the slope and the evidence."""
        width = self.entry_in.out_features
        biases = self.device_out(summary).view(len(features), -1, 1).split((width, width, 3), dim=1)
        hidden = features
        for linear, bias in zip((self.entry_in, self.entry_hidden, self.entry_out), biases, strict=True):
            hidden = torch.bmm(linear.weight.to(hidden).expand(len(hidden), -1, -1), hidden).add_(bias)
            if linear is not self.entry_out:
                hidden = hidden.relu_()
        return hidden


def posterior(gain: Tensor, adapting: Tensor | float, llr: Tensor) -> Shrinkage:
    """The posterior mean's gain and slope, from the ``gain`` that an active device would have."""
    gain = gain * torch.sigmoid(llr.clamp_min(-SURE))
    return Shrinkage(gain, llr, torch.addcmul(gain, gain * adapting, 1 - gain).relu_())


def _compressed(evidence: Tensor) -> Tensor:
    """``evidence`` in units of ``LLR_UNIT``, growing only slowly where it is large."""
    return torch.asinh(evidence / LLR_UNIT)


class _Seen(NamedTuple):
    """u against the noise.

    Attributes:
        precision: the inverse of the noise at each angle.
        rho, smoothed, local: |u|^2 / noise; that under each kernel, [F K, kernels, G]; and log(b + the first).
        visible, share: each device's nominal SNR, and the share of its evidence that counts.
    """

    precision: Tensor
    rho: Tensor
    smoothed: Tensor
    local: Tensor
    visible: Tensor
    share: Tensor


@dataclass(frozen=True, eq=False)
class PosteriorPrior:
    """One layer's rule. With rho = |u|^2 / noise, smoothed over neighbours, an active entry gets the gain

        g = 1 / (1 + (1 + a) / (b + rho)^sharpness),

    which is the paper's weight at sharpness 1. Seen as a Wiener gain, g gives each entry the log ratio
    rho g + log(1 - g); their sum, less epsilon each, is the device's. x is then the posterior mean, lambda g u.

    Attributes:
        values: the layer's parameters, by name.
        snr, llr: each device's matched-filter SNR and last log ratio, [F, 1, K, 1].
        context: the operating point as each device sees it, [F, 1, K, C].
    """

    layer: int
    values: dict[str, Tensor]
    snr: Tensor
    llr: Tensor
    context: Tensor
    log_odds: float
    grid: Grid
    smoother: Smoother | None
    denoiser: Denoiser | None
    pooling: Pooling = NARROWBAND

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        assert noise is not None, "message passing measures the noise"
        logit, adapting, llr = self.judge(y, u, noise)
        return posterior(torch.sigmoid(logit), adapting, llr)

    def judge(self, y: Tensor, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | float, Tensor]:
        """The logit of an active entry's gain g, how fast g follows u, and the device's log ratio."""
        logit, adapting, evidence, correction = self._judge_rows(y, u, noise)
        pooling = self.pooling
        llr = LLR_UNIT * _compressed(pooling.evidence(evidence)) + pooling.mean(self.values["bias"]) + self.log_odds
        if correction is not None:
            llr = llr + pooling.mean(MOST_CORRECTION * torch.tanh(correction / MOST_CORRECTION))
        return logit, adapting, llr

    def _judge_rows(self, y: Tensor, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | float, Tensor, Tensor | None]:
        """As ``judge``, with each row's own evidence and the networks' correction in place of the log ratio."""
        fine = self.denoiser is not None and self.layer >= FIRST_FINE_LAYER
        seen = self._look(u, noise, fine)
        logit = self._logit(seen)
        gain = torch.sigmoid(logit)
        evidence = self._evidence(seen, gain)
        if self.denoiser is None:
            return logit, ADAPTING, evidence, None
        features = self._device_features(seen, gain, _compressed(evidence))
        correction, summary = self.denoiser.judge_devices(self.layer, features)
        if not fine:
            return logit, ADAPTING, evidence, correction
        outputs = self.denoiser.judge_entries(self._entry_features(y, u, seen), summary)
        to_logit, to_slope, to_llr = outputs.unflatten(0, (u.shape[0], 1, -1)).unbind(3)
        correction = correction + self._antennas**0.5 * to_llr.mean(-1, keepdim=True)
        return torch.add(logit, to_logit, alpha=2).clamp_(-SURE, SURE), to_slope + ADAPTING, evidence, correction

    @property
    def _antennas(self) -> int:
        return math.prod(self.grid.array)

    def _look(self, u: Tensor, noise: Tensor, fine: bool) -> _Seen:
        precision = noise.reciprocal()
        rho = power(u).mul_(precision).clamp_max_(STRONG)
        smoothed = self._smoothed(rho, slice(2 if fine else 1))
        local = torch.log(self.values["log_b"].exp() + smoothed[:, :1].reshape(rho.shape))
        visible = self.snr * precision.mean(-1, keepdim=True) / self.grid.norm
        return _Seen(precision, rho, smoothed, local, visible, visible / (visible + HALF_VISIBLE))

    def _logit(self, seen: _Seen) -> Tensor:
        """Of an active entry's gain g."""
        offset = seen.share.log() - functional.softplus(self.values["log_a"])
        return torch.addcmul(offset, self.values["log_sharpness"].exp(), seen.local).clamp_(-SURE, SURE)

    def _evidence(self, seen: _Seen, gain: Tensor) -> Tensor:
        """The sum of a row's entries' log ratios."""
        values = self.values
        per_entry = torch.log(1 + LEAST_REST - gain).addcmul_(seen.rho, gain).mean(-1, keepdim=True)
        per_entry = per_entry - seen.share * values["log_epsilon"].exp() + BIAS_UNIT * values["bias_per_angle"]
        return values["log_temperature"].exp() * (self._antennas * per_entry)

    def _device_features(self, seen: _Seen, gain: Tensor, evidence: Tensor) -> Tensor:
        """[F, 1, K, features]. The constants only bring each to a range of about +-2."""
        mean_log = (seen.rho.mean(-1, keepdim=True) + 0.01).log()
        features = (
            evidence / 2,
            mean_log / 2,  # the device's power over the noise
            torch.asinh(mean_log * self._antennas**0.5) / 2,  # how significant that is
            seen.local.mean(-1, keepdim=True) - mean_log,  # how uneven it is over the angles
            torch.asinh(gain.mean(-1, keepdim=True) * 10),  # the share of the angles in use
            seen.visible.log().clamp(-8, 12) / 4,
            torch.tanh(self.llr / 8),
        )
        return torch.cat((*features, self.context), dim=-1)

    def _smoothed(self, entries: Tensor, kernels: slice) -> Tensor:
        rows = entries.reshape(-1, 1, entries.shape[-1])
        if self.smoother is None:
            return rows.expand(-1, len(KERNEL_WIDTHS[kernels]), -1)
        return self.smoother(rows, kernels)

    def _entry_features(self, y: Tensor, u: Tensor, seen: _Seen) -> Tensor:
        """Log powers over the noise, [F K, features, G]."""
        precision, rho, smoothed = seen.precision, seen.rho, seen.smoothed
        # Tapering the array suppresses the leakage of strong rays into angles that hold nothing.
        tapered = abs2(self.grid.analyse(self.grid.synthesise(to_complex(u)) * self.grid.taper(u)))[:, None]
        relative_noise = precision.mean(-1, keepdim=True) / precision
        powers = (rho, tapered * precision, power(y) * precision, relative_noise.expand_as(rho))
        rows = torch.cat((*(entries.reshape(-1, 1, rho.shape[-1]) for entries in powers), smoothed), dim=1)
        logs = rows.clamp_max_(STRONG).add_(1).log_()
        return torch.cat((logs, self._smoothed(logs[:, 1], slice(2, None))), dim=1).mul_(0.5)
