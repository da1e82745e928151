"""A random mixture of channel structures, so that trained weights rely on the habits of no one generator."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.simulation import scm
from unfolded_mm.simulation.channels import FewClusters, Links, Scm, blended, gram, line_of_sight, rayleigh, scaled
from unfolded_mm.simulation.seeds import complex_normal
from unfolded_mm.simulation.tones import Tones

_DIFFUSE_SHARE = (0.003, 0.7)
_MOST_FADING_DB = 4.0
_OWN_SHARE = (0.003, 0.6)


def irregular(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None) -> Links:
    """Sparse channels of a random kind, most often over a diffuse floor, and now and then with unknown fading.

    The links of one call share their kind, and roughly their diffuse share, as the devices of one cell would.
    """
    drawn, fading = _sparse(rng, links, array, tones), np.ones((links, 1))
    if rng.random() < 0.75:
        low, high = np.log(_DIFFUSE_SHARE)
        share = np.exp(rng.normal(rng.uniform(low, high), rng.uniform(0, 1), (links, 1))).clip(max=0.9)
        drawn = blended(drawn, rayleigh(rng, links, array, tones), share, array)
    if rng.random() < 0.25:
        spread = rng.uniform(0, _MOST_FADING_DB) * math.log(10) / 10
        fading = rng.lognormal(-(spread**2) / 2, spread, (links, 1))
    return Links(scaled(drawn.channels, fading), lambda link: drawn.covariance(link, array) * fading[link, 0])


def shared_angles(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None) -> Links:
    """Devices in one room, or behind one window: most of every channel is a mix of the same few.

    The links of one call share those, which are sparse in angle or not, and fall off in power at a random rate.
    """
    count = int(rng.integers(2, 17))
    common = (rayleigh if rng.random() < 0.25 else _sparse)(rng, count, array, tones).channels
    powers = np.arange(1, count + 1) ** -rng.uniform(0, 3)
    weights = complex_normal(rng, links, count)
    if rng.random() < 0.5:
        weights[:, 0] = weights[:, 0].sgn()  # a direct path does not fade
    common = scaled(common, powers / powers.sum())
    shared = Links(torch.tensordot(weights, common, 1), lambda _: gram(common))
    return blended(shared, irregular(rng, links, array, tones), math.exp(rng.uniform(*np.log(_OWN_SHARE))), array)


def _sparse(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None) -> Links:
    kind = rng.choice(("scm", "scm_with_direct_ray", "direct_ray", "clusters", "on_grid"))
    if kind == "direct_ray":
        return line_of_sight(rng, links, array, tones)
    if kind == "clusters":
        return FewClusters(int(rng.integers(2, 13)))(rng, links, array, tones)
    if kind == "on_grid":
        return _on_grid(rng, links, array, tones)
    scattered = Scm(str(rng.choice(scm.SCENARIOS)))(rng, links, array, tones)
    if kind == "scm":
        return scattered
    direct = rng.uniform(0, 1, (links, 1))
    return blended(scattered, line_of_sight(rng, links, array, tones), direct, array)


def _on_grid(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None) -> Links:
    """Exactly sparse on the DFT grid, as many papers assume, with the used bins scattered or in one burst."""
    antennas = math.prod(array)
    count = min(max(round(antennas * rng.uniform(0.03, 0.3)), 2), antennas)
    used = np.tile(np.arange(antennas), (links, 1))
    used = rng.permuted(used, axis=1) if rng.random() < 0.5 else (used + rng.integers(antennas, size=(links, 1)))
    powers = (used % antennas < count) / count
    angular = scaled(complex_normal(rng, links, antennas), powers)
    if tones is not None:
        angular = angular[..., None] * tones.random_paths(rng, links, antennas)

    def at_antennas(bins: Tensor) -> Tensor:
        return torch.fft.fft2(bins.unflatten(1, array), dim=(1, 2)).flatten(1, 2) if len(bins) else bins

    return Links(at_antennas(angular), lambda link: gram(at_antennas(scaled(torch.eye(antennas), powers[link]))))
