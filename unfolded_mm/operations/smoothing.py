"""Angular-neighbour coupling. A cluster covers a burst of angles, so an entry's neighbours tell of its variance."""

import math
from collections.abc import Sequence
from functools import cached_property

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
        axes = tuple(range(-len(grid.shape), 0))
        per_kernel = (-1, *(1,) * len(axes))
        squared = like.new_zeros(())
        for axis, antennas, angles in zip(axes, grid.array, grid.shape, strict=True):
            bins = torch.fft.fftfreq(angles, 1 / antennas, dtype=squared.dtype, device=squared.device)
            width = (log_width + growth * math.log(antennas / 128)).exp().view(per_kernel)
            squared = squared + (bins.view(-1, *(1,) * (-1 - axis)) / width).square()
        kernels = (-log_decay.exp().view(per_kernel) * squared.log1p()).clamp_min(-30).exp()
        return Smoother(grid, torch.fft.rfftn(kernels / kernels.sum(axes, keepdim=True), dim=axes))


class Smoother:
    """Kernels laid out on one grid."""

    def __init__(self, grid: Grid, spectra: Tensor) -> None:
        self._shape, self.spectra = grid.shape, spectra
        self._axes = tuple(range(-len(grid.shape), 0))

    def __call__(self, values: Tensor, kernels: slice = slice(1)) -> Tensor:
        """Convolve non-negative ``values`` [rows, 1, G] with each of ``kernels``, giving [rows, kernels, G]."""
        spectrum = torch.fft.rfftn(values.unflatten(-1, self._shape), dim=self._axes) * self.spectra[kernels]
        return torch.fft.irfftn(spectrum, s=self._shape, dim=self._axes).flatten(self._axes[0]).relu()

    def in_pairs(self, values: Tensor) -> Tensor:
        """Convolve the i-th of ``values`` [..., pairs, G] with kernels 2 i and 2 i + 1, as real and imaginary part.

        ``values`` are real numbers of a complex type.
        """
        spectrum = torch.fft.fftn(values.unflatten(-1, self._shape), dim=self._axes)
        spectrum = spectrum.mul_(self._pairs[: values.shape[-2]])
        return torch.fft.ifftn(spectrum, dim=self._axes, norm="forward").flatten(self._axes[0])

    @cached_property
    def _pairs(self) -> Tensor:
        kernels = torch.fft.irfftn(self.spectra, s=self._shape, dim=self._axes)
        return torch.fft.fftn(torch.complex(kernels[::2], kernels[1::2]), dim=self._axes, norm="forward")

    def smooth(self, entries: Tensor) -> Tensor:
        """Convolve ``entries`` [F, 1, K, G] with the first kernel."""
        return self(entries.reshape(-1, 1, entries.shape[-1])).view_as(entries)
