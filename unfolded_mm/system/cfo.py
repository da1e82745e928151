"""Carrier frequency offsets (CFO), as the rotation that they give each pilot symbol."""

import math

import torch
from torch import Tensor

from unfolded_mm.system.planes import phasor


def adjacent(symbols: int) -> Tensor:
    """The times t - (T - 1) / 2 of symbols that follow each other. A channel is that at the middle of the pilot."""
    return torch.arange(symbols, dtype=torch.float64, device="cpu") - (symbols - 1) / 2


def phasors(frequency: Tensor, times: Tensor) -> Tensor:
    """E[..., t] = exp(j 2 pi f times[t]) for ``frequency`` [...] in cycles per symbol."""
    return phasor(2 * math.pi * frequency[..., None] * times.to(frequency))
