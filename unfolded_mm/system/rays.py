"""Channels as sums of plane waves (the paper's multipath model), on a half-wavelength array unless one is stated."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.system.geometry import Geometry, half_wavelength
from unfolded_mm.system.planes import phasor


class Rays(NamedTuple):
    """The directions and mean powers of each link's rays, all float64 [..., rays].

    Attributes:
        horizontal: the direction cosine along a row of the array: sin(azimuth) for a linear array.
        vertical: the direction cosine along a column.
        power: sums to 1 over a link's rays.
    """

    horizontal: Tensor
    vertical: Tensor
    power: Tensor

    def select(self, index: slice | Tensor) -> "Rays":
        return Rays(*(field[index.cpu() if isinstance(index, Tensor) else index] for field in self))

    def channels(self, amplitudes: Tensor, array: tuple[int, int]) -> Tensor:
        """The sum of the rays' steering vectors times complex ``amplitudes`` [links, rays], as [links, M]."""
        coarse, fine = self._factors(array, amplitudes.dtype)
        return ((coarse * amplitudes[..., None]).mT @ fine).flatten(-2)[..., : math.prod(array)]

    def covariance(self, array: tuple[int, int], dtype: torch.dtype) -> Tensor:
        """E[h h^H] of each link, [links, M, M]."""
        return self.covariance_on(half_wavelength(array), dtype)

    def covariance_on(self, geometry: Geometry, dtype: torch.dtype) -> Tensor:
        """The same on a stated array, of links whose rays are those of one panel after another."""
        panels = np.unique(geometry.panel)
        seen = torch.from_numpy(panels.repeat(self.power.shape[-1] // len(panels))[:, None] == geometry.panel)
        waves = self.steering(geometry, dtype) * (self.power.sqrt()[..., None] * seen).to(dtype)
        return waves.mT @ waves.conj() * torch.from_numpy(geometry.polarisation == geometry.polarisation[:, None])

    def steering(self, geometry: Geometry, dtype: torch.dtype) -> Tensor:
        """Each ray's response at the ports of one panel, which faces along x: [..., rays, M]."""
        depth = (1 - self.horizontal.square() - self.vertical.square()).relu().sqrt()
        directions = torch.stack((depth, self.horizontal, self.vertical), dim=-1)
        return torch.from_numpy(geometry.steering(directions.numpy())).to(dtype)

    def _factors(self, array: tuple[int, int], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Two short vectors whose Kronecker product is the steering vector, which saves most of its exponentials."""
        rows, columns = array
        if rows > 1:
            return _steering(self.vertical, rows, dtype), _steering(self.horizontal, columns, dtype)
        block = math.isqrt(columns)
        return _steering(self.horizontal * block, -(-columns // block), dtype), _steering(self.horizontal, block, dtype)


def _steering(cosines: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    real = dtype.to_real()
    step = (-math.pi * cosines.remainder(2)).to(real)
    return phasor(step[..., None] * torch.arange(size, dtype=real, device=cosines.device))
