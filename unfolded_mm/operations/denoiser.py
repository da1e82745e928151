"""The denoiser's two networks. The one on each entry has a kernel, whose hidden values never leave the cache."""

import math

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as torch_module

from unfolded_mm.operations import kernels
from unfolded_mm.operations.elementary import at_least
from unfolded_mm.operations.kernels import Array, Kernel, Real, helper
from unfolded_mm.operations.linear import Linear, Pointwise

# A learned value of about 1 stands for this much of a log ratio.
LLR_UNIT = 4.0
DEVICE_FEATURES, _ENTRY_FEATURES, _DEVICE_WIDTH = 7, 8, 32
# A kernel's sums over the entry network take this many inputs at a time, so its width has to be a multiple.
_BLOCK = 8


class Denoiser(nn.Module):
    """Two small networks, shared by all layers: one looks at a device as a whole, one at each of its angles."""

    def __init__(self, layers: int, context_width: int, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.layer_bias = nn.Parameter(torch.zeros(layers, _DEVICE_WIDTH))
        self.device_in = Linear(DEVICE_FEATURES + context_width, _DEVICE_WIDTH, generator)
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
        layers, width = (self.entry_in, self.entry_hidden, self.entry_out), self.entry_in.out_features
        biases, weights = self.device_out(summary).flatten(0, -2), [layer.weight for layer in layers]
        if kernels.usable(features, biases, *weights) and not width % _BLOCK and all(map(_is_plain, layers)):
            outputs = features.new_empty(len(features), 3, features.shape[2])
            _entry_network(features, biases, *(weight.detach().to(features) for weight in weights), outputs)
            return outputs
        first, second, last = biases[..., None].split((width, width, 3), dim=1)
        hidden = (self.entry_in(features) + first).relu_()
        hidden = (self.entry_hidden(hidden) + second).relu_()
        return self.entry_out(hidden) + last


def _is_plain(layer: nn.Module) -> bool:
    """Whether its weight says all that it does. Pruning works through hooks, and a parametrisation by a subclass."""
    hooked = layer._forward_hooks or layer._forward_pre_hooks
    hooked = hooked or torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks
    return type(layer) is Pointwise and not hooked and "forward" not in vars(layer)


@Kernel
def _entry_network(features: Array, biases: Array, first: Array, second: Array, last: Array, outputs: Array) -> None:
    width = len(first)
    hidden = np.empty((2, width, features.shape[2]), f32)
    for row in range(len(features)):
        _layer(first, biases[row], features[row], f32(0), hidden[0])
        _layer(second, biases[row, width:], hidden[0], f32(0), hidden[1])
        _layer(last, biases[row, 2 * width :], hidden[1], f32(-math.inf), outputs[row])


@helper
def _layer(weight: Array, bias: Array, inputs: Array, least: Real, outputs: Array) -> None:
    """max(``weight`` ``inputs`` + ``bias``, ``least``). BLAS takes several times as long at this size."""
    for start in range(0, len(inputs), _BLOCK):
        x, floor = inputs[start:], least if start + _BLOCK == len(inputs) else f32(-math.inf)
        for j in range(len(weight)):
            w, first = weight[j, start:], bias[j]
            for g in range(x.shape[1]):
                total = outputs[j, g] if start else first
                for i in range(_BLOCK):
                    total += w[i] * x[i, g]
                outputs[j, g] = at_least(total, floor)
