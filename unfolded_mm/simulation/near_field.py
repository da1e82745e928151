"""Large arrays, to which devices and scatterers are so close that their wavefronts are spherical."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.simulation.channels import SECTOR_DEG, Links, blended, gram
from unfolded_mm.simulation.seeds import complex_normal, random_phase
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.planes import phasor

# Distances are log-uniform between these multiples of the array's length.
_DISTANCE = (2.0, 40.0)
# A cluster is this many scatterers, each moved by _SCATTER times its distance for every device.
_SCATTERERS, _SCATTER = 3, 0.01
# The chance that a cluster is common to the cell's devices, and that only part of the array sees it.
_COMMON, _PARTIAL = 0.6, 0.5


@dataclass(frozen=True)
class NearField:
    """A direct wave over ``clusters`` scattered ones, with ``k_db`` the ratio of their powers.

    The links of one call share some of their clusters, as the devices of one cell would.
    """

    clusters: int = 4
    k_db: float = 10.0

    def __call__(
        self, rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None
    ) -> Links:
        direct = spherical_waves(_places(rng, (links,), SECTOR_DEG, array), array) * random_phase(rng, links, 1)
        common = rng.random((self.clusters, 1)) < _COMMON
        centres = np.where(common, *(_places(rng, (count, self.clusters), 80.0, array) for count in (1, links)))
        distances = np.linalg.norm(centres, axis=-1)[..., None, None]
        places = centres[:, :, None] + _SCATTER * distances * rng.standard_normal(
            (links, self.clusters, _SCATTERERS, 3)
        )
        amplitudes = complex_normal(rng, links, self.clusters, _SCATTERERS, 1) / (self.clusters * _SCATTERERS) ** 0.5
        paths = (spherical_waves(places, array) * amplitudes).sum(2) * _visible(rng, links, self.clusters, array)
        if tones is None:
            scattered = paths.sum(1)
        else:
            scattered = paths.mT @ tones.random_paths(rng, links, self.clusters)
            direct = direct[..., None].expand_as(scattered)
        parts = Links(direct, lambda link: gram(direct[link, None])), Links(scattered, lambda link: gram(paths[link]))
        return blended(*parts, 1 / (1 + 10 ** (self.k_db / 10)), array)


def spherical_waves(places: np.ndarray, array: tuple[int, int]) -> Tensor:
    """The phases [..., M] of sources at ``places`` [..., 3]: along a row, up a column and ahead, in wavelengths.

    The array's centre is the origin. Far away, this is the steering vector up to a common phase.
    """
    up, along = (torch.arange(size, dtype=torch.float64) / 2 - (size - 1) / 4 for size in array)
    x, y, z = torch.from_numpy(places)[..., None, None, :].unbind(-1)
    distance = ((x + along).square() + (y + up[:, None]).square() + z.square()).sqrt().flatten(-2)
    return phasor((-2 * math.pi * distance.remainder(1)).float())


def _places(rng: np.random.Generator, shape: tuple[int, ...], sector_deg: float, array: tuple[int, int]) -> np.ndarray:
    azimuth = np.radians(rng.uniform(-sector_deg, sector_deg, shape))
    elevation = np.radians(rng.uniform(-30, 0, shape)) * (array[0] > 1)
    distance = max(array) / 2 * np.exp(rng.uniform(math.log(_DISTANCE[0]), math.log(_DISTANCE[1]), shape))
    direction = (np.sin(azimuth) * np.cos(elevation), np.sin(elevation), np.cos(azimuth) * np.cos(elevation))
    return distance[..., None] * np.stack(direction, axis=-1)


def _visible(rng: np.random.Generator, links: int, clusters: int, array: tuple[int, int]) -> Tensor:
    """Each cluster's amplitude at each antenna, [links, clusters, M], of unit mean power: a run of the columns."""
    rows, columns = array
    share = np.where(rng.random((links, clusters, 1)) < _PARTIAL, rng.uniform(0.2, 1, (links, clusters, 1)), 1)
    length = np.ceil(share * columns)
    offset = np.arange(columns) - np.floor(rng.random(share.shape) * (columns - length + 1))
    seen = ((offset >= 0) & (offset < length)) * np.sqrt(columns / length)
    return torch.from_numpy(np.tile(seen, rows)).float()
