"""Channel models. Each draws vectors of mean power 1 per antenna."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.simulation import scm
from unfolded_mm.simulation.seeds import complex_normal, random_phase
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.geometry import Geometry, half_wavelength
from unfolded_mm.system.rays import Rays

SECTOR_DEG = 60.0
# The paths of a wideband Rayleigh channel.
_TAPS = 24


class Links(NamedTuple):
    """Channels, complex64 [links, M] or with OFDM [links, M, P], and what ``genie`` is told of them.

    That is the ``rays`` behind them, or a function from a narrowband link's index to its covariance [M, M].
    With neither, the antennas are taken as i.i.d.
    """

    channels: Tensor
    rays: Rays | Callable[[int], Tensor] | None = None

    def covariance(self, link: int, array: tuple[int, int]) -> Tensor:
        """E[h h^H] of one link, on an array of one panel."""
        if not isinstance(self.rays, Rays):
            return torch.eye(math.prod(array)) if self.rays is None else self.rays(link)
        geometry = array.geometry if isinstance(array, Ports) else half_wavelength(array)
        return self.rays.select(slice(link, link + 1)).covariance_on(geometry, torch.complex128)[0]


class Ports(tuple[int, int]):
    """One panel of a stated array. A model that knows no better takes it as a line."""

    geometry: Geometry

    def __new__(cls, geometry: Geometry) -> "Ports":
        ports = super().__new__(cls, (1, len(geometry.panel)))
        ports.geometry = geometry
        return ports


ChannelModel = Callable[..., Links]
"""(generator, number of links, (rows, columns) of the array) to links. With OFDM, ``Tones`` is a fourth argument."""


def rayleigh(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None) -> Links:
    """Independent CN(0, 1) entries: no angular structure at all."""
    if tones is None:
        return Links(complex_normal(rng, links, math.prod(array)))
    taps = complex_normal(rng, links, math.prod(array), _TAPS) / _TAPS**0.5
    return Links(taps @ tones.random_paths(rng, links, _TAPS))


def line_of_sight(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None) -> Links:
    """One ray of constant power and no delay, from anywhere in a 120 degree sector."""
    azimuth = rng.uniform(-SECTOR_DEG, SECTOR_DEG, (links, 1, 1))
    rays = _rays(rng, azimuth, np.ones_like(azimuth), array)
    responses = None if tones is None else tones.response(np.zeros((links, 1)))
    return _sum_of_paths(rng, rays, random_phase(rng, links, 1), array, responses)


@dataclass(frozen=True)
class Rician:
    """A direct ray over i.i.d. Rayleigh scattering, with ``k_db`` the ratio of their powers."""

    k_db: float = 10.0

    def __call__(
        self, rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None
    ) -> Links:
        direct, scattered = (model(rng, links, array, tones) for model in (line_of_sight, rayleigh))
        return blended(direct, scattered, 1 / (1 + 10 ** (self.k_db / 10)), array)


@dataclass(frozen=True)
class FewClusters:
    """The paper's model: one ray per cluster, with a Gaussian gain and an angle anywhere in front of the array."""

    clusters: int = 4

    def __call__(
        self, rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None
    ) -> Links:
        azimuth = rng.uniform(-90, 90, (links, self.clusters, 1))
        rays = _rays(rng, azimuth, np.full_like(azimuth, 1 / self.clusters), array)
        amplitudes = complex_normal(rng, links, self.clusters) / self.clusters**0.5
        responses = None if tones is None else tones.random_paths(rng, links, self.clusters)
        return _sum_of_paths(rng, rays, amplitudes, array, responses)


@dataclass(frozen=True)
class Scm:
    """A scenario of TR 25.996, with devices anywhere in a 120 degree sector."""

    scenario: str

    def __call__(
        self, rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None
    ) -> Links:
        paths = scm.draw_paths(rng, self.scenario, links)
        angles, powers = paths.subpaths()
        rays = _rays(rng, angles + rng.uniform(-SECTOR_DEG, SECTOR_DEG, (links, 1, 1)), powers, array)
        phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, rays.power.shape)).float()
        responses = None if tones is None else tones.response(paths.delays(rng))
        return _sum_of_paths(rng, rays, torch.polar(rays.power.sqrt().float(), phases), array, responses)


def scaled(channels: Tensor, power: np.ndarray | float) -> Tensor:
    """``channels`` with their power multiplied by ``power``, whose axes are their first."""
    factor = torch.as_tensor(power, dtype=torch.float64).sqrt().float()
    return channels * factor[(..., *(None,) * (channels.ndim - factor.ndim))]


def mixed(first: Tensor, second: Tensor, share: np.ndarray | float) -> Tensor:
    """The sum of two independent channels, with ``share`` of the power from ``second``."""
    return scaled(first, 1 - share) + scaled(second, share)


def blended(first: Links, second: Links, share: np.ndarray | float, array: tuple[int, int]) -> Links:
    """``mixed`` channels, with their covariances. ``share`` is a number or [links, 1]."""

    def covariance(link: int) -> Tensor:
        own = float(share[link, 0] if isinstance(share, np.ndarray) else share)
        return (1 - own) * first.covariance(link, array) + own * second.covariance(link, array)

    return Links(mixed(first.channels, second.channels, share), covariance)


def gram(waves: Tensor) -> Tensor:
    """The covariance of a sum of ``waves`` [K, M] that fade independently."""
    return waves.mT @ waves.conj()


def by_rows(channels: Tensor, array: tuple[int, int]) -> Tensor:
    """``channels`` [links, M, ...] of a panel that is numbered down its columns, as Sionna's is, in row order."""
    return channels.unflatten(1, array[::-1]).transpose(1, 2).flatten(1, 2)


def _sum_of_paths(
    rng: np.random.Generator, rays: Rays, amplitudes: Tensor, array: tuple[int, int], responses: Tensor | None
) -> Links:
    """Links from their rays. With OFDM, each path is an equal run of rays, with ``responses`` [links, paths, P]."""
    if isinstance(array, Ports):
        labels = array.geometry.polarisation  # each fades independently
        phases = random_phase(rng, *amplitudes.shape, labels.max() + 1)[..., labels]
        waves = rays.steering(array.geometry, phases.dtype) * phases * amplitudes[..., None]
        paths = (
            waves.sum(1) if responses is None else waves.unflatten(1, (responses.shape[1], -1)).sum(2).mT @ responses
        )
        return Links(paths, rays)
    if responses is None:
        return Links(rays.channels(amplitudes, array), rays)
    by_path = Rays(*(field.unflatten(1, (responses.shape[1], -1)) for field in rays))
    return Links(by_path.channels(amplitudes.view_as(by_path.power), array).mT @ responses, rays)


def _rays(rng: np.random.Generator, azimuth_deg: np.ndarray, power: np.ndarray, array: tuple[int, int]) -> Rays:
    """Rays from azimuths and powers [links, paths, sub-paths].

    These models lie in the horizontal plane. For a planar or stated array they get elevations of this package's own:
    a device up to 30 degrees below the horizon, with paths spread by 3 degrees and sub-paths by 1.
    """
    links, paths, subpaths = azimuth_deg.shape
    horizontal, vertical = np.sin(np.radians(azimuth_deg)), np.zeros_like(azimuth_deg)
    if array[0] > 1 or isinstance(array, Ports):
        centre = rng.normal(rng.uniform(-30, 0, (links, 1, 1)), 3, (links, paths, 1))
        elevation = np.radians(rng.normal(centre, 1, azimuth_deg.shape))
        horizontal, vertical = horizontal * np.cos(elevation), np.sin(elevation)
    return Rays(*(torch.from_numpy(field.reshape(links, paths * subpaths)) for field in (horizontal, vertical, power)))
