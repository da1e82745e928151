"""Carrier frequency offsets (CFO), as the rotation that they give each pilot symbol."""

import math

import torch
from torch import Tensor


def symbol_times(symbols: int, like: Tensor) -> Tensor:
    """t - (T - 1) / 2, so that a channel is that at the middle of the pilot."""
    return torch.arange(symbols, dtype=like.real.dtype, device=like.device) - (symbols - 1) / 2


def phasors(frequency: Tensor, symbols: int) -> Tensor:
    """E[..., t] = exp(j 2 pi f (t - (T - 1) / 2)) for ``frequency`` [...] in cycles per symbol."""
    angle = 2 * math.pi * frequency[..., None] * symbol_times(symbols, frequency)
    return torch.complex(angle.cos(), angle.sin())
