"""Steering vectors for a stated array."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.system.geometry import Geometry, directions
from unfolded_mm.system.planes import abs2

# A larger panel is cut into sub-arrays with powers of their own, so that time grows in proportion to the antennas.
_MOST_PORTS = 64
# Every direction has this coherence with some vector, unless that takes more than this many vectors per port.
_COHERENCE, _MOST_PER_PORT = 0.9, 8
# Rays come mostly from near the horizon: the sine of the elevation is Laplacian, with this scale.
_HEIGHT = 0.12
_CANDIDATES = 12_000


@dataclass(frozen=True, eq=False)
class Subarray:
    """Ports of one panel, which see the same D directions.

    Attributes:
        ports, steering: for each polarisation, its antennas [m], and their response to each direction, [D, m].
        outer: for each polarisation, every a a^H / m, ``packed``: [D, m^2].
        weights: how likely the directions are that each vector stands for, [D].
    """

    ports: list[Tensor]
    steering: list[Tensor]
    outer: list[Tensor]
    weights: Tensor


def packed(hermitian: Tensor) -> Tensor:
    """[..., m, m] as real [..., m^2], in which tr(A B) is a dot product. That quarters the work on such matrices."""
    return (hermitian.real + hermitian.imag).flatten(-2)


def unpacked(values: Tensor) -> Tensor:
    square = values.unflatten(-1, (math.isqrt(values.shape[-1]), -1)) / 2
    return torch.complex(square + square.mT, square - square.mT)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def subarrays(geometry: Geometry, coherence: float = _COHERENCE, per_port: int = _MOST_PER_PORT) -> list[Subarray]:
    """They are made once, on the CPU."""
    parts = (
        part for panel in range(geometry.panels) for part in _cut(geometry, np.flatnonzero(geometry.panel == panel))
    )
    with torch.device("cpu"):
        return [_subarray(geometry, part, coherence, per_port) for part in parts]


def _cut(geometry: Geometry, ports: np.ndarray) -> list[np.ndarray]:
    """The ``ports``, halved across their longest side until each part is small enough."""
    if np.bincount(geometry.polarisation[ports]).max() <= _MOST_PORTS:
        return [ports]
    positions = geometry.positions[ports]
    halves = np.array_split(ports[np.lexsort(positions.T[np.ptp(positions, axis=0).argsort()])], 2)
    return [part for half in halves for part in _cut(geometry, np.sort(half))]


def _subarray(geometry: Geometry, ports: np.ndarray, coherence: float, per_port: int) -> Subarray:
    """Greedily, from the horizon outwards: a candidate is taken if no vector so far is close enough to it."""
    groups = [ports[geometry.polarisation[ports] == label] for label in np.unique(geometry.polarisation[ports])]
    index = np.arange(_CANDIDATES)
    heights = (-1) ** index * (index / _CANDIDATES) ** 2
    candidates = directions(np.pi * (5**0.5 - 1) * (index // 2 + index % 2 / 3), heights)
    mass = torch.from_numpy(np.exp(-np.abs(heights) / _HEIGHT) * (index + 1)).float()
    steering = torch.from_numpy(geometry.reordered(max(groups, key=len)).steering(candidates)).to(torch.complex64)

    size = steering.shape[1]
    chosen: list[int] = []
    best, nearest = torch.zeros_like(mass), torch.zeros_like(mass, dtype=torch.long)
    while len(chosen) < per_port * size and (open_ := best < coherence**2).any():
        chosen.append(int(open_.byte().argmax()))
        match = abs2(steering @ steering[chosen[-1]].conj()) / size**2
        best, nearest = best.maximum(match), torch.where(match > best, len(chosen) - 1, nearest)
    responses = [torch.from_numpy(geometry.steering(candidates[chosen])[:, each]).to(steering) for each in groups]
    outer = [packed(a[:, :, None] * a[:, None].conj()) / a.shape[1] for a in responses]
    return Subarray(
        [torch.from_numpy(group) for group in groups], responses, outer, nearest.bincount(mass, len(chosen))
    )
