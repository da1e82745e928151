"""What the covariance prior is trained on: arrays of every kind, and channels from a single ray to a diffuse field."""

import math
from typing import Any

import numpy as np
import torch

from unfolded_mm.simulation.channels import Links, _rays, _sum_of_paths, mixed, rayleigh
from unfolded_mm.simulation.seeds import complex_normal
from unfolded_mm.simulation.tones import Tones

_PATHS, _SUBPATHS = 20, 8


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def multipath(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None) -> Links:
    """Up to 20 paths, sharp or spread, whose powers fall off at a random rate. Some links have a diffuse floor."""
    each, paths = (links, 1, 1), (links, _PATHS, 1)
    spread = log_uniform(rng, 0.2, 5, each) * (rng.random(each) < 0.35) * (rng.random(paths) < 0.85)
    azimuth = rng.uniform(-70, 70, each) + log_uniform(rng, 4, 120, each) * rng.standard_normal(paths)
    azimuth = azimuth + spread * rng.laplace(0, 0.7, (links, _PATHS, _SUBPATHS))
    used = np.arange(_PATHS)[:, None] < log_uniform(rng, 0.7, 1.3 * _PATHS, each)
    power = used * 10 ** (-rng.uniform(0, 3.5, each) * rng.random(paths) ** 0.6 * (np.arange(_PATHS)[:, None] > 0))
    power = power / power.sum(1, keepdims=True) / _SUBPATHS
    rays = _rays(rng, azimuth, np.broadcast_to(power, azimuth.shape).copy(), array)
    sharp = torch.from_numpy(np.broadcast_to(spread == 0, azimuth.shape).reshape(links, -1).copy())
    first = rays.vertical.unflatten(1, (_PATHS, -1))[..., :1].expand(-1, -1, _SUBPATHS).flatten(1)
    along = rays.horizontal.unflatten(1, (_PATHS, -1))[..., :1].expand(-1, -1, _SUBPATHS).flatten(1)
    rays = rays._replace(vertical=first.where(sharp, rays.vertical), horizontal=along.where(sharp, rays.horizontal))
    amplitudes = complex_normal(rng, links, _PATHS * _SUBPATHS) * rays.power.sqrt().float()
    responses = None if tones is None else tones.random_paths(rng, links, _PATHS)
    channels = _sum_of_paths(rng, rays, amplitudes, array, responses).channels
    # Half of the links do not fade.
    level = channels.flatten(1).abs().square().mean(1).pow(torch.from_numpy(rng.random(links) < 0.5) / 2)
    channels = channels / level.view(-1, *(1,) * (channels.ndim - 1))
    diffuse = log_uniform(rng, 0.001, 0.7, (links, 1)) * (rng.random((links, 1)) < 0.15)
    return Links(mixed(channels, rayleigh(rng, links, array, tones).channels, diffuse))


def ring(antennas: int, spacing: float) -> dict[str, Any]:
    places = antennas * spacing / (2 * np.pi) * np.exp(2j * np.pi * np.arange(antennas) / antennas)
    return {"antennas": antennas, "antenna_positions": np.stack((places.real, places.imag, 0 * places.real), 1)}


def pairs(rows: int, columns: int, spacing: float) -> dict[str, Any]:
    """A dual-polarised panel, with its rows ``spacing`` wavelengths apart."""
    row, column, slant = np.indices((rows, columns, 2)).reshape(3, -1)
    positions = np.stack((0 * row, column / 2, spacing * row), 1)
    return {"antennas": len(row), "antenna_positions": positions, "antenna_polarisation": slant}


def lines(count: int, antennas: int) -> dict[str, Any]:
    """Access points that are far apart."""
    return {"antennas": count * antennas, "antenna_panel": np.arange(count * antennas) // antennas}


# Keys of a scenario, and the share of the steps that each takes.
ARRAYS: list[tuple[dict[str, Any], float]] = [
    *(({"antennas": antennas}, share) for antennas, share in ((16, 4), (32, 10), (56, 28), (96, 12), (160, 4))),
    ({"antennas": 24, "array_rows": 3}, 3),
    ({"antennas": 49, "array_rows": 7}, 5),
    (ring(28, 0.45), 7),
    (ring(48, 0.5), 8),
    (pairs(3, 8, 0.7), 5),
    (pairs(1, 16, 0), 3),
    (lines(3, 12), 3),
    ({"antennas": 32, "subcarriers": 36}, 7),
    ({"antennas": 56, "subcarriers": 24}, 5),
    (pairs(2, 6, 0.6) | {"subcarriers": 24}, 2),
]
# Channel models, and their shares.
CHANNELS: list[tuple[dict[str, Any], float]] = [
    ({"channel": multipath}, 38),
    *(({"channel": "clusters", "clusters": count}, 4) for count in (1, 2, 3, 5)),
    *(({"channel": name}, 6) for name in ("suburban_macro", "urban_macro_8", "urban_macro_15", "urban_micro")),
    *(({"channel": "rician", "rician_k_db": k_db}, 2) for k_db in (0, 7, 14)),
    ({"channel": "rayleigh"}, 5),
    ({"channel": "irregular"}, 8),
    ({"channel": "near_field"}, 3),
]
