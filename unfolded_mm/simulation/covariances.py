"""What ``genie`` is told of channels that are no plain sum of rays. It takes the place of a capture's ``rays``."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.system.geometry import Geometry


class Covariances(NamedTuple):
    """Each is computed when it is asked for, since all of them at once would outweigh the capture.

    Attributes:
        links: for each channel that was drawn, a function that gives E[h h^H], [M, M].
        numbers: [F, N], each active device's place in ``links``.
        power: [F, N, panels or 1], by which its channel was then scaled on each panel.
        geometry: the stated array, with its antennas as they were drawn.
    """

    links: list[Callable[[], Tensor]]
    numbers: Tensor
    power: Tensor
    geometry: Geometry | None

    def select(self, index: slice | Tensor) -> "Covariances":
        index = index.cpu() if isinstance(index, Tensor) else index
        return self._replace(numbers=self.numbers[index], power=self.power[index])

    def covariance(self, array: tuple[int, int], dtype: torch.dtype) -> Tensor:
        """As of ``Rays``, for K selected links: [K, M, M]. A lattice's antennas are in row order, as in estimators."""
        matrices = torch.stack([self.links[number]() for number in self.numbers]).to(dtype)
        amplitude = self.power.sqrt() if self.geometry is None else self.power.sqrt()[:, self.geometry.panel]
        matrices = amplitude[..., None] * matrices * amplitude[:, None]
        lattice = self.geometry and self.geometry.lattice
        return matrices[:, lattice[1][:, None], lattice[1]] if lattice else matrices
