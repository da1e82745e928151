"""The denoiser's two networks, and the same on one row for a kernel, whose hidden values never leave the cache."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as torch_module

from unfolded_mm.operations.elementary import at_least, sigmoid
from unfolded_mm.operations.kernels import Array, Real, helper
from unfolded_mm.operations.linear import Linear, Pointwise

# A learned value of about 1 stands for this much of a log ratio.
LLR_UNIT = 4.0
_DEVICE_FEATURES, _ENTRY_FEATURES, _DEVICE_WIDTH = 7, 8, 32
# A kernel's sums over the entry network take this many inputs at a time, so its width has to be a multiple.
_BLOCK = 8


class Denoiser(nn.Module):
    """Two small networks, shared by all layers: one looks at a device as a whole, one at each of its angles."""

    def __init__(self, layers: int, context_width: int, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.layer_bias = nn.Parameter(torch.zeros(layers, _DEVICE_WIDTH))
        self.device_in = Linear(_DEVICE_FEATURES + context_width, _DEVICE_WIDTH, generator)
        self.device_hidden = Linear(_DEVICE_WIDTH, _DEVICE_WIDTH, generator)
        self.device_llr = Linear(_DEVICE_WIDTH, 1, generator)
        self.device_out = Linear(_DEVICE_WIDTH, 2 * width + 3, generator)
        self.entry_in = Pointwise(_ENTRY_FEATURES, width, generator)
        self.entry_hidden = Pointwise(width, width, generator)
        self.entry_out = Pointwise(width, 3, generator)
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
        first, second, last = self.device_out(summary).view(len(features), -1, 1).split((width, width, 3), dim=1)
        hidden = (self.entry_in(features) + first).relu_()
        hidden = (self.entry_hidden(hidden) + second).relu_()
        return self.entry_out(hidden) + last


class Weights(NamedTuple):
    """Those of a ``Denoiser``, under its names. The device network's layers are (transposed weight, bias)."""

    layer_bias: Array
    device_in: tuple[Array, Array]
    device_hidden: tuple[Array, Array]
    device_llr: tuple[Array, Array]
    device_out: tuple[Array, Array]
    entry_in: Array
    entry_hidden: Array
    entry_out: Array

    @classmethod
    def of(cls, denoiser: Denoiser) -> "Weights | None":
        """None if the weights do not say all that ``denoiser`` does, or the kernel cannot run it."""
        layers = {name: Pointwise if name.startswith("entry") else Linear for name in cls._fields[1:]}
        plain = _is_plain(denoiser, Denoiser) and all(_is_plain(getattr(denoiser, n), k) for n, k in layers.items())
        if not plain or denoiser.entry_in.out_features % _BLOCK:
            return None

        def arrays(name: str) -> Array:
            part = getattr(denoiser, name)
            if name.startswith("device"):
                return _array(part.weight.T), _array(part.bias)
            return _array(part if isinstance(part, Tensor) else part.weight)

        return cls(*map(arrays, cls._fields))


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True), f32)


def _is_plain(module: nn.Module, kind: type) -> bool:
    """Pruning and ``weight_norm`` work through hooks, and a parametrisation through a subclass."""
    hooked = module._forward_hooks or module._forward_pre_hooks
    hooked = hooked or torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks
    return type(module) is kind and not hooked and not any(map(callable, vars(module).values()))


@helper
def judge_device(weights: Weights, layer: int, features: Array, hidden: Array, summary: Array) -> Real:
    """The correction to the log ratio. It fills ``summary``, and ``hidden`` is room to work in."""
    _linear(weights.device_in, features, hidden)
    for i in range(len(hidden)):
        hidden[i] = _silu(hidden[i] + weights.layer_bias[layer, i])
    _linear(weights.device_hidden, hidden, summary)
    for i in range(len(summary)):
        summary[i] = _silu(summary[i])
    _linear(weights.device_llr, summary, hidden)
    return LLR_UNIT * hidden[0]


@helper
def judge_entries(weights: Weights, features: Array, summary: Array, biases: Array, hidden: Array) -> None:
    """The three outputs replace the first ``features`` [., G]. ``biases`` and ``hidden`` [2, width, G] are room."""
    width = len(weights.entry_in)
    _linear(weights.device_out, summary, biases)
    _on_entries(weights.entry_in, biases, features, f32(0), hidden[0])
    _on_entries(weights.entry_hidden, biases[width:], hidden[0], f32(0), hidden[1])
    _on_entries(weights.entry_out, biases[2 * width :], hidden[1], f32(-math.inf), features)


@helper
def _silu(x: Real) -> Real:
    return x * sigmoid(x)


@helper
def _linear(layer: tuple[Array, Array], inputs: Array, outputs: Array) -> None:
    weight, bias = layer
    for j in range(len(bias)):
        outputs[j] = bias[j]
    for start in range(0, len(inputs) - 3, 4):
        w, (x0, x1, x2, x3) = weight[start:], (inputs[start], inputs[start + 1], inputs[start + 2], inputs[start + 3])
        for j in range(len(bias)):
            outputs[j] += x0 * w[0, j] + x1 * w[1, j] + x2 * w[2, j] + x3 * w[3, j]
    for i in range(len(inputs) // 4 * 4, len(inputs)):
        for j in range(len(bias)):
            outputs[j] += inputs[i] * weight[i, j]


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
