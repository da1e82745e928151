"""Angular-neighbour coupling. A cluster covers a burst of angles, so an entry's neighbours tell of its variance."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unfolded_mm.operations.grid import Grid


class Kernels(nn.Module):
    """Learned circular kernels (1 + (distance / width)^2)^-decay, whose widths grow as a learned power of M.

    Being functions of distance, they serve any number of antennas, any oversampling, and planar arrays.

    Args:
        widths: the starting widths, in DFT bins of a 128-antenna array.
    """

    def __init__(self, widths: Sequence[float]) -> None:
        super().__init__()
        self.log_width = nn.Parameter(torch.tensor(widths).log())
        self.growth = nn.Parameter(torch.full((len(widths),), 0.4))
        self.log_decay = nn.Parameter(torch.full((len(widths),), math.log(3.0)))

    def forward(self, grid: Grid, like: Tensor) -> "Smoother":
        log_width, growth, log_decay = (value.to(like) for value in (self.log_width, self.growth, self.log_decay))
        squared = like.new_zeros(len(growth), 1)  # of the distance over the width, [kernels, angles so far]
        for antennas, angles in zip(grid.array, grid.shape, strict=True):
            bins = torch.fft.fftfreq(angles, 1 / antennas, dtype=like.dtype, device=like.device)
            width = (log_width + growth * math.log(antennas / 128)).exp()
            squared = (squared[..., None] + (bins / width[:, None, None]).square()).flatten(1)
        kernels = (-log_decay.exp()[:, None] * squared.log1p()).clamp_min(-30).exp()
        return Smoother(grid, kernels)


class Smoother:
    """Circular convolution over the angles of ``grid``, with ``kernels`` [C, G] that are scaled to a sum of 1."""

    def __init__(self, grid: Grid, kernels: Tensor) -> None:
        self._shape = grid.shape
        self._spectra = self._spectrum(kernels / kernels.sum(1, keepdim=True))[:, None]

    def smooth(self, entries: Tensor, which: slice = slice(1)) -> Tensor:
        """Non-negative ``entries`` [F, 1 or C, K, G] under some of the kernels, by default the first: [F, C, K, G]."""
        smoothed = torch.fft.irfftn(self._spectrum(entries) * self._spectra[which], self._shape)
        return smoothed.flatten(3).relu_()

    def _spectrum(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values.unflatten(-1, self._shape), self._shape)
