"""``PosteriorPrior`` with coupling and a denoiser, a row at a time."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.fused.grid import FusedGrid
from unfolded_mm.estimators.fused.launch import HEAVY, LIGHT, Array, Frames, Real, helper, kernel, per_row
from unfolded_mm.estimators.fused.maths import at_least, at_most, clamp, log, mean, power, sigmoid
from unfolded_mm.estimators.fused.networks import Weights, judge_device, judge_entries
from unfolded_mm.estimators.unfolded.coupling import Smoother
from unfolded_mm.estimators.unfolded.denoiser import (
    ADAPTING,
    BIAS_UNIT,
    FIRST_FINE_LAYER,
    HALF_VISIBLE,
    LEAST_REST,
    LLR_UNIT,
    STRONG,
    SURE,
    PosteriorPrior,
)
from unfolded_mm.estimators.working_set import RULED_OUT
from unfolded_mm.system.grid import Grid

VALUES = ("log_epsilon", "log_a", "log_b", "log_sharpness", "log_temperature", "bias_per_angle")


@dataclass(frozen=True, eq=False)
class FusedPosteriorPrior(PosteriorPrior):
    weights: Weights = field(kw_only=True)

    def _judge_rows(self, y: Tensor, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        assert self.smoother is not None
        precision = noise.expand(len(u), 1, -1, u.shape[3]).reciprocal().contiguous()
        known = per_row(y, self.snr / self.grid.norm, self.llr, *(self.values[name] for name in VALUES))
        arrays = judged(y, u, precision, known, self.context, self.layer, self.grid, self.smoother, self.weights)
        (logit, adapting), (evidence, correction) = map(torch.from_numpy, arrays)
        return logit, adapting, evidence, correction


def judged(
    y: Array,
    u: Array,
    precision: Array,
    known: Array,
    context: Array,
    layer: int,
    grid: Grid,
    smoother: Smoother,
    weights: Weights,
) -> tuple[Array, Array]:
    """What ``_judge_rows`` returns, as [2, F, 1, K, G] and [2, F, 1, K, 1].

    ``known`` [F, K, .] starts with each row's SNR over the grid's norm, its last log ratio, and its ``VALUES``.
    """
    assert isinstance(grid, FusedGrid)
    (frames, _, count, angles), fine = u.shape, layer >= FIRST_FINE_LAYER
    maps = np.empty((frames, count, 1 + fine, angles), f32)
    _look(u, grid.tapered(u) if fine else u, precision, maps)
    smoothed = smoother.in_pairs(torch.from_numpy(maps)).view(torch.float32)
    entries, rows = np.empty((2, frames, 1, count, angles), f32), np.empty((2, frames, 1, count, 1), f32)
    _judge(y, precision, maps, smoothed, known, context, weights, layer, math.prod(grid.array), *entries, *rows)
    return entries, rows


@kernel(LIGHT)
def _look(frames: Frames, u: Array, tapered: Array, precision: Array, maps: Array) -> None:
    """``maps`` [F, K, 1 or 2, G] gets rho and, if there is room, the log power of the padded rows ``tapered``."""
    _, rows, count, angles = maps.shape
    for f in range(*frames):
        for k in range(rows):
            inverse = precision[f, 0, k % precision.shape[2]]
            for g in range(angles):
                maps[f, k, 0, g] = at_most(power(u, f, k, g) * inverse[g], STRONG)
            if count > 1:
                parts = tapered[f, k].reshape(2 * angles)
                for g in range(angles):
                    real, imag = parts[2 * g], parts[2 * g + 1]
                    maps[f, k, 1, g] = _log_power((real * real + imag * imag) * inverse[g])


@kernel(HEAVY)
def _judge(
    frames: Frames,
    y: Array,
    precision: Array,
    maps: Array,
    smoothed: Array,
    known: Array,
    context: Array,
    weights: Weights,
    layer: int,
    antennas: int,
    logits: Array,
    adapting: Array,
    evidence: Array,
    correction: Array,
) -> None:
    (_, _, rows, angles), width, (units, inputs) = y.shape, len(weights.entry_in), weights.device_in[0].shape
    device, hidden, summary = np.empty(inputs, f32), np.empty(units, f32), np.empty(units, f32)
    entry, entry_hidden = np.empty((weights.entry_in.shape[1], angles), f32), np.empty((2, width, angles), f32)
    biases = np.empty(2 * width + 3, f32)
    for f in range(*frames):
        for k in range(rows):
            at, logit, inverse = (f, 0, k, 0), logits[f, 0, k], precision[f, 0, k % precision.shape[2]]
            for g in range(angles):
                logit[g], adapting[f, 0, k, g] = -SURE, ADAPTING
            if known[f, k, 1] < RULED_OUT and _is_zero(y, f, k):  # a spare row of the working set
                evidence[at], correction[at] = -1e30, 0
                continue
            evidence[at] = _closed_form(maps[f, k, 0], smoothed[f, k, 0], inverse, known[f, k], antennas, logit, device)
            for i in range(context.shape[3]):
                device[inputs - context.shape[3] + i] = context[f, 0, k, i]
            correction[at] = judge_device(weights, layer, device, hidden, summary)
            if maps.shape[2] > 1:
                _entry_features(y, f, k, maps[f, k], smoothed[f, k], inverse, entry)
                judge_entries(weights, entry, summary, biases, entry_hidden)
                for g in range(angles):
                    logit[g] = clamp(logit[g] + f32(2) * entry[0, g], -SURE, SURE)
                    adapting[f, 0, k, g] += entry[1, g]
                correction[at] += math.sqrt(antennas) * mean(entry[2])


@helper
def _closed_form(
    rho: Array, smoothed: Array, inverse: Array, known: Array, antennas: int, logit: Array, features: Array
) -> Real:
    """A row's evidence. It fills the row's ``logit``, and the ``features`` that come before the context."""
    snr, llr, log_epsilon, log_a, log_b, log_sharpness, log_temperature, bias_per_angle = known[:8]
    angles, visible = len(rho), snr * mean(inverse)
    share = visible / (visible + HALF_VISIBLE)
    offset, b = f32(math.log(share) - math.log1p(math.exp(log_a))), math.exp(log_b)
    sharpness, local, gains, ratios = math.exp(log_sharpness), f32(0), f32(0), f32(0)
    for g in range(angles):
        level = log(b + at_least(smoothed[2 * g], 0))
        logit[g] = clamp(offset + sharpness * level, -SURE, SURE)
        local += level
    for g in range(angles):
        gain = sigmoid(logit[g])
        gains += gain
        ratios += log(f32(1 + LEAST_REST) - gain) + rho[g] * gain
    per_entry = ratios / angles - share * math.exp(log_epsilon) + BIAS_UNIT * bias_per_angle
    evidence, mean_log = math.exp(log_temperature) * antennas * per_entry, math.log(mean(rho) + 0.01)
    features[0] = math.asinh(evidence / LLR_UNIT) / 2
    features[1] = mean_log / 2
    features[2] = math.asinh(mean_log * math.sqrt(antennas)) / 2
    features[3] = local / angles - mean_log
    features[4] = math.asinh(gains / angles * 10)
    features[5] = clamp(f32(math.log(visible)), -8, 12) / 4
    features[6] = math.tanh(llr / 8)
    return evidence


@helper
def _entry_features(y: Array, f: int, k: int, maps: Array, smoothed: Array, inverse: Array, features: Array) -> None:
    mean_inverse, angles = mean(inverse), len(inverse)
    for g in range(angles):
        features[2, g] = power(y, f, k, g) * inverse[g]
    for g in range(angles):
        features[0, g], features[3, g] = maps[0, g], mean_inverse / inverse[g]
    for i in range(2):
        for g in range(angles):
            features[4 + 2 * i, g] = at_least(smoothed[i, 2 * g], 0)
            features[5 + 2 * i, g] = at_least(smoothed[i, 2 * g + 1], 0)
    for g in range(angles):
        features[1, g] = maps[1, g]
    for i in range(len(features)):
        is_power = i != 1 and i < 6
        for g in range(angles):
            features[i, g] = f32(0.5) * (_log_power(features[i, g]) if is_power else features[i, g])


@helper
def _log_power(value: Real) -> Real:
    return log(at_most(value, STRONG) + f32(1))


@helper
def _is_zero(planes: Array, f: int, k: int) -> bool:
    total = f32(0)
    for g in range(planes.shape[3]):
        total += abs(planes[f, 0, k, g])
    return bool(total == 0)
