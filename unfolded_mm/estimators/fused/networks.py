"""``Denoiser`` on one row, so that its hidden values never leave the cache."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.fused.launch import Array, Real, helper
from unfolded_mm.estimators.fused.maths import at_least, sigmoid
from unfolded_mm.estimators.unfolded.denoiser import LLR_UNIT, Denoiser

# The entry network's sums take this many inputs at a time, so its width has to be a multiple.
_BLOCK = 8


class Weights(NamedTuple):
    """Those of a ``Denoiser``, under its names. The device network's layers are (weight, bias)."""

    layer_bias: Array
    device_in: tuple[Array, Array]
    device_hidden: tuple[Array, Array]
    device_llr: tuple[Array, Array]
    device_out: tuple[Array, Array]
    entry_in: Array
    entry_hidden: Array
    entry_out: Array

    @classmethod
    def of(cls, denoiser: Denoiser | None) -> "Weights | None":
        """None if the kernels cannot run it."""
        if denoiser is None or denoiser.entry_in.out_features % _BLOCK:
            return None

        def arrays(name: str) -> Array:
            part = getattr(denoiser, name)
            tensors = [part] if isinstance(part, Tensor) else part.parameters()
            values = tuple(np.ascontiguousarray(tensor.numpy(force=True), f32) for tensor in tensors)
            return values if values[1:] else values[0]

        return cls(*map(arrays, cls._fields))


@helper
def judge_device(weights: Weights, layer: int, features: Array, hidden: Array, summary: Array) -> Real:
    """The correction to the log ratio. It fills ``summary``, and ``hidden`` is room to work in."""
    linear(weights.device_in, features, hidden)
    for i in range(len(hidden)):
        hidden[i] = _silu(hidden[i] + weights.layer_bias[layer, i])
    linear(weights.device_hidden, hidden, summary)
    for i in range(len(summary)):
        summary[i] = _silu(summary[i])
    linear(weights.device_llr, summary, hidden)
    return LLR_UNIT * hidden[0]


@helper
def judge_entries(weights: Weights, features: Array, summary: Array, biases: Array, hidden: Array) -> None:
    """The three outputs replace the first ``features`` [., G]. ``biases`` and ``hidden`` [2, width, G] are room."""
    width = len(weights.entry_in)
    linear(weights.device_out, summary, biases)
    _on_entries(weights.entry_in, biases, features, f32(0), hidden[0])
    _on_entries(weights.entry_hidden, biases[width:], hidden[0], f32(0), hidden[1])
    _on_entries(weights.entry_out, biases[2 * width :], hidden[1], f32(-math.inf), features)


@helper
def _silu(x: Real) -> Real:
    return x * sigmoid(x)


@helper
def linear(layer: tuple[Array, Array], inputs: Array, outputs: Array) -> None:
    weight, bias = layer
    for j in range(len(bias)):
        total = bias[j]
        for i in range(len(inputs)):
            total += weight[j, i] * inputs[i]
        outputs[j] = total


@helper
def _on_entries(weight: Array, bias: Array, inputs: Array, least: Real, outputs: Array) -> None:
    """max(``weight`` ``inputs`` + ``bias``, ``least``)."""
    for start in range(0, len(inputs), _BLOCK):
        x, floor = inputs[start:], least if start + _BLOCK == len(inputs) else f32(-math.inf)
        for j in range(len(weight)):
            w = weight[j, start:]
            first, w0, w1, w2, w3, w4, w5, w6, w7 = bias[j], w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            for g in range(x.shape[1]):
                total = outputs[j, g] if start else first
                total += w0 * x[0, g] + w1 * x[1, g] + w2 * x[2, g] + w3 * x[3, g]
                total += w4 * x[4, g] + w5 * x[5, g] + w6 * x[6, g] + w7 * x[7, g]
                outputs[j, g] = at_least(total, floor)
