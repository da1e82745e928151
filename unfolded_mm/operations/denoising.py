"""The learned shrinkage rule: from u, a channel in Gaussian noise, to each entry's gain and each device's log ratio.

With rho = |u|^2 / noise, smoothed over neighbours, an active entry gets the gain

    g = 1 / (1 + (1 + a) / (b + rho)^sharpness),

which is the paper's weight at sharpness 1. Seen as a Wiener gain, g gives each entry the log ratio
rho g + log(1 - g); their sum, less epsilon each, is the device's. The ``Denoiser`` corrects both.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor
from torch.nn import functional

from unfolded_mm.operations import kernels
from unfolded_mm.operations.denoiser import LLR_UNIT, Denoiser, Weights, judge_device, judge_entries
from unfolded_mm.operations.elementary import at_least, at_most, clamp, log, mean, sigmoid
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.kernels import Array, Kernel, Real, helper
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.operations.posterior import SURE, Judgement
from unfolded_mm.operations.smoothing import Smoother
from unfolded_mm.operations.values import Values
from unfolded_mm.system.planes import abs2, power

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
_VALUES = ("log_epsilon", "log_a", "log_b", "log_sharpness", "log_temperature", "bias_per_angle", "bias")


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
class Denoising:
    """The rule, for all layers of one run."""

    grid: FourierGrid
    smoother: Smoother | None
    denoiser: Denoiser | None
    log_odds: float

    def __call__(self, known: Known, y: Tensor, u: Tensor, noise: Tensor) -> Judgement:
        """For planes ``u`` with ``noise`` [F, 1, K or 1, G], which came from ``y``."""
        inputs = u, y, noise, known.values.table, known.snr, known.llr, known.context
        if kernels.usable(*inputs, *self._learned) and self._weights is not None:
            return self._compiled(known, y, u, noise)
        logit, adapting, evidence, correction = self._by_row(known, y, u, noise)
        pooling = known.pooling
        llr = LLR_UNIT * _compressed(pooling.evidence(evidence)) + pooling.mean(known.values["bias"]) + self.log_odds
        if correction is not None:
            llr = llr + pooling.mean(_MOST_CORRECTION * torch.tanh(correction / _MOST_CORRECTION))
        return Judgement(logit, adapting, llr)

    def _by_row(
        self, known: Known, y: Tensor, u: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """With each row's own evidence and the networks' correction in place of the log ratio."""
        fine, values = self.denoiser is not None and known.layer >= FIRST_FINE_LAYER, known.values
        seen = self._look(known, u, noise, fine)
        offset = seen.share.log() - functional.softplus(values["log_a"])
        logit = torch.addcmul(offset, values["log_sharpness"].exp(), seen.local).clamp_(-SURE, SURE)
        gain, adapting = torch.sigmoid(logit), logit.new_tensor(_ADAPTING)
        per_entry = torch.log(1 + _LEAST_REST - gain).addcmul_(seen.rho, gain).mean(-1, keepdim=True)
        per_entry = per_entry - seen.share * values["log_epsilon"].exp() + _BIAS_UNIT * values["bias_per_angle"]
        evidence = values["log_temperature"].exp() * (self._antennas * per_entry)
        if self.denoiser is None:
            return logit, adapting, evidence, None
        features = self._device_features(known, seen, gain, evidence)
        correction, summary = self.denoiser.judge_devices(known.layer, features)
        if not fine:
            return logit, adapting, evidence, correction
        outputs = self.denoiser.judge_entries(self._entry_features(y, u, seen), summary)
        to_logit, to_slope, to_llr = outputs.unflatten(0, (u.shape[0], 1, -1)).unbind(3)
        correction = correction + self._antennas**0.5 * to_llr.mean(-1, keepdim=True)
        return torch.add(logit, to_logit, alpha=2).clamp_(-SURE, SURE), to_slope + adapting, evidence, correction

    @property
    def _antennas(self) -> int:
        return math.prod(self.grid.array)

    def _look(self, known: Known, u: Tensor, noise: Tensor, fine: bool) -> _Seen:
        precision = noise.reciprocal()
        rho = power(u).mul_(precision).clamp_max_(_STRONG)
        smoothed = self._smoothed(rho, slice(2 if fine else 1))
        local = torch.log(known.values["log_b"].exp() + smoothed[:, :1].reshape(rho.shape))
        visible = known.snr * precision.mean(-1, keepdim=True) / self.grid.norm
        return _Seen(precision, rho, smoothed, local, visible, visible / (visible + _HALF_VISIBLE))

    def _device_features(self, known: Known, seen: _Seen, gain: Tensor, evidence: Tensor) -> Tensor:
        """[F, 1, K, features]. The constants only bring each to a range of about +-2."""
        mean_log = (seen.rho.mean(-1, keepdim=True) + 0.01).log()
        features = (
            _compressed(evidence) / 2,
            mean_log / 2,  # the device's power over the noise
            torch.asinh(mean_log * self._antennas**0.5) / 2,  # how significant that is
            seen.local.mean(-1, keepdim=True) - mean_log,  # how uneven it is over the angles
            torch.asinh(gain.mean(-1, keepdim=True) * 10),  # the share of the angles in use
            seen.visible.log().clamp(-8, 12) / 4,
            torch.tanh(known.llr / 8),
        )
        return torch.cat((*features, known.context), dim=-1)

    def _smoothed(self, entries: Tensor, which: slice) -> Tensor:
        rows = entries.reshape(-1, 1, entries.shape[-1])
        if self.smoother is None:
            return rows.expand(-1, len(KERNEL_WIDTHS[which]), -1)
        return self.smoother(rows, which)

    def _entry_features(self, y: Tensor, u: Tensor, seen: _Seen) -> Tensor:
        """Log powers over the noise, [F K, features, G]."""
        precision, rho, smoothed = seen.precision, seen.rho, seen.smoothed
        relative_noise = precision.mean(-1, keepdim=True) / precision
        tapered = abs2(self.grid.tapered(u))[:, None]
        powers = (rho, tapered * precision, power(y) * precision, relative_noise.expand_as(rho))
        rows = torch.cat((*(entries.reshape(-1, 1, rho.shape[-1]) for entries in powers), smoothed), dim=1)
        logs = rows.clamp_max_(_STRONG).add_(1).log_()
        return torch.cat((logs, self._smoothed(logs[:, 1], slice(2, None))), dim=1).mul_(0.5)

    @cached_property
    def _learned(self) -> tuple[Tensor, ...]:
        if self.denoiser is None or self.smoother is None:
            return ()
        return self.smoother.spectra, *self.denoiser.parameters()

    @cached_property
    def _weights(self) -> Weights | None:
        return Weights.of(self.denoiser) if self.denoiser is not None and type(self.smoother) is Smoother else None

    def _compiled(self, known: Known, y: Tensor, u: Tensor, noise: Tensor) -> Judgement:
        assert self.smoother is not None
        (frames, _, count, angles), fine = u.shape, known.layer >= FIRST_FINE_LAYER
        precision = noise.expand(frames, 1, -1, angles).reciprocal()
        maps = np.empty((frames, count, 1 + fine, 2 * angles), f32)
        _powers(u, self.grid.tapered(u).numpy().view(f32) if fine else maps.reshape(frames, count, -1), precision, maps)
        smoothed = self.smoother.in_pairs(torch.from_numpy(maps.view(np.complex64))).contiguous().numpy().view(f32)
        out = *np.empty((2, frames, 1, count, angles), f32), np.empty((frames, 1, count, 1), f32)
        values = known.values.table, tuple(known.values.places[name] for name in _VALUES)
        rows = known.snr, known.llr, known.context, known.alive, known.pooling.modes
        constants = self._weights, known.layer, self._antennas, self.log_odds
        _judge(y, precision, maps, smoothed, *values, *rows, *constants, *out)
        return Judgement(*map(torch.from_numpy, out))


def _compressed(evidence: Tensor) -> Tensor:
    """``evidence`` in units of ``LLR_UNIT``, growing only slowly where it is large."""
    return torch.asinh(evidence / LLR_UNIT)


@Kernel
def _powers(u: Array, tapered: Array, precision: Array, maps: Array) -> None:
    """The real parts of ``maps`` [F, K, 1 or 2, 2 G] get rho and, if there is room, the log power of ``tapered``."""
    frames, _, rows, angles = u.shape
    for f in range(frames):
        for k in range(rows):
            inverse, real, imag = precision[f, 0, k % precision.shape[2]], u[f, 0, k], u[f, 1, k]
            rho, logs, parts = maps[f, k, 0], maps[f, k, -1], tapered[f, k]
            for g in range(angles):
                rho[2 * g], rho[2 * g + 1] = at_most((real[g] * real[g] + imag[g] * imag[g]) * inverse[g], _STRONG), 0
            for g in range(angles * (maps.shape[2] - 1)):
                seen = parts[2 * g] * parts[2 * g] + parts[2 * g + 1] * parts[2 * g + 1]
                logs[2 * g], logs[2 * g + 1] = _log_power(seen * inverse[g]), 0


@Kernel
def _judge(
    y: Array,
    precision: Array,
    maps: Array,
    smoothed: Array,
    table: Array,
    places: tuple[int, ...],
    snr: Array,
    last_llr: Array,
    context: Array,
    alive: Array,
    modes: int,
    weights: Weights,
    layer: int,
    antennas: int,
    log_odds: float,
    logits: Array,
    adapting: Array,
    llr: Array,
) -> None:
    (frames, _, rows, angles), width, (inputs, units) = y.shape, len(weights.entry_in), weights.device_in[0].shape
    device, hidden, summary = np.empty(inputs, f32), np.empty(units, f32), np.empty(units, f32)
    entry, entry_hidden = np.empty((weights.entry_in.shape[1], angles), f32), np.empty((2, width, angles), f32)
    biases, values = np.empty(2 * width + 3, f32), np.empty(len(places), f32)
    for f in range(frames):
        for first in range(0, rows, modes):
            evidence, learned, total, largest = 0.0, 0.0, 1e-30, 1e-30
            for k in range(first, first + modes):
                logit, slope, inverse = logits[f, 0, k], adapting[f, 0, k], precision[f, 0, k % precision.shape[2]]
                for g in range(angles):
                    logit[g], slope[g] = -SURE, _ADAPTING
                if not alive[f, 0, k, 0]:
                    continue
                for i in range(len(places)):
                    values[i] = table[places[i], f, 0, k, 0]
                for i in range(context.shape[3]):
                    device[inputs - context.shape[3] + i] = context[f, 0, k, i]
                weight = snr[f, 0, k, 0]
                row = weight * antennas / angles, last_llr[f, 0, k, 0], antennas
                own = _closed_form(maps[f, k, 0], smoothed[f, k, 0], inverse, values, row, logit, device)
                correction = judge_device(weights, layer, device, hidden, summary)
                if maps.shape[2] > 1:
                    _entry_features(y[f, 0, k], y[f, 1, k], maps[f, k], smoothed[f, k], inverse, entry)
                    judge_entries(weights, entry, summary, biases, entry_hidden)
                    for g in range(angles):
                        logit[g] = clamp(logit[g] + f32(2) * entry[0, g], -SURE, SURE)
                        slope[g] += entry[1, g]
                    correction += math.sqrt(antennas) * mean(entry[2])
                evidence, total, largest = evidence + weight * own, total + weight, max(largest, weight)
                learned += weight * (values[-1] + _MOST_CORRECTION * math.tanh(correction / _MOST_CORRECTION))
            joined = LLR_UNIT * math.asinh(evidence / largest / LLR_UNIT) + learned / total + log_odds
            for k in range(first, first + modes):
                llr[f, 0, k, 0] = joined


@helper
def _closed_form(
    rho: Array, smoothed: Array, inverse: Array, values: Array, row: Array, logit: Array, features: Array
) -> Real:
    """A row's evidence. It fills the row's ``logit``, and the ``features`` that come before the context."""
    (snr, llr, antennas), angles = row, len(logit)
    log_epsilon, log_a, log_b, log_sharpness, log_temperature, bias_per_angle, _ = values
    visible = snr * mean(inverse)
    share = visible / (visible + _HALF_VISIBLE)
    offset, b = f32(math.log(share) - math.log1p(math.exp(log_a))), math.exp(log_b)
    sharpness, local, gains, ratios = math.exp(log_sharpness), f32(0), f32(0), f32(0)
    for g in range(angles):
        level = log(b + at_least(smoothed[2 * g], 0))
        logit[g] = clamp(offset + sharpness * level, -SURE, SURE)
        local += level
    for g in range(angles):
        gain = sigmoid(logit[g])
        gains += gain
        ratios += log(f32(1 + _LEAST_REST) - gain) + rho[2 * g] * gain
    per_entry = ratios / angles - share * math.exp(log_epsilon) + _BIAS_UNIT * bias_per_angle
    evidence, mean_log = math.exp(log_temperature) * antennas * per_entry, math.log(2 * mean(rho) + 0.01)
    features[0] = math.asinh(evidence / LLR_UNIT) / 2
    features[1] = mean_log / 2
    features[2] = math.asinh(mean_log * math.sqrt(antennas)) / 2
    features[3] = local / angles - mean_log
    features[4] = math.asinh(gains / angles * 10)
    features[5] = clamp(f32(math.log(visible)), -8, 12) / 4
    features[6] = math.tanh(llr / 8)
    return evidence


@helper
def _entry_features(real: Array, imag: Array, maps: Array, smoothed: Array, inverse: Array, features: Array) -> None:
    """``real`` and ``imag`` are y's. A loop writes few rows, or the checks that they do not overlap keep it scalar."""
    mean_inverse, angles = mean(inverse), len(inverse)
    for g in range(angles):
        features[2, g] = (real[g] * real[g] + imag[g] * imag[g]) * inverse[g]
    for g in range(angles):
        features[3, g] = mean_inverse / inverse[g]
    for i in range(2):
        for g in range(angles):
            features[i, g] = maps[i, 2 * g]
        for g in range(angles):
            features[4 + 2 * i, g] = at_least(smoothed[i, 2 * g], 0)
            features[5 + 2 * i, g] = at_least(smoothed[i, 2 * g + 1], 0)
    for i in range(len(features)):
        is_power = i != 1 and i < 6
        for g in range(angles):
            features[i, g] = f32(0.5) * (_log_power(features[i, g]) if is_power else features[i, g])


@helper
def _log_power(value: Real) -> Real:
    return log(at_most(value, _STRONG) + f32(1))
