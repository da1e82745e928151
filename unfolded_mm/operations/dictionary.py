"""Steering vectors for a stated array, and the fit of a power to each."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.operations.inverse import inverse_and_log_det
from unfolded_mm.system.geometry import Geometry, directions
from unfolded_mm.system.planes import abs2

# A larger panel is cut into sub-arrays with powers of their own, so that time grows in proportion to the antennas.
_MOST_PORTS = 64
# Every direction has this coherence with some vector, unless that takes more than this many vectors per port.
_COHERENCE, _MOST_PER_PORT = 0.9, 8
# Rays come mostly from near the horizon: the sine of the elevation is Laplacian, with this scale.
_HEIGHT = 0.12
_CANDIDATES = 12_000
# The floor's share of the power at the start.
_FLOOR = 0.05
# Each step hands this share of a vector's power to its neighbours, by this power of their coherence. A cluster is
# no single ray, and the fit would otherwise follow the noise.
_SHARED, _SHARPNESS = 0.6, 8
_MADE: WeakKeyDictionary[Geometry, dict[tuple[float, int], list["Subarray"]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Subarray:
    """Ports of one panel, which see the same D directions.

    Attributes:
        panel: its number.
        ports, steering: for each polarisation, its antennas [m], and their response to each direction, [D, m].
        outer: for each polarisation, every a a^H and then the identity, ``packed``: [D + 1, m^2].
        weights: the prior share of the power that each direction stands for, and then the floor's, [D + 1].
        sharing: where each step moves those powers, [D + 1, D + 1].
    """

    panel: int
    ports: list[Tensor]
    steering: list[Tensor]
    outer: list[Tensor]
    weights: Tensor
    sharing: Tensor


class Fit(NamedTuple):
    """For n rows on a sub-array.

    Attributes:
        means, gains: the posterior mean, and its slope, [n, ports].
        evidence: the log-likelihood ratio against silence, [n, 1].
        powers: after one more step, [n, D + 1].
        inverses: of each polarisation's covariance, noise included, [n, m, m].
    """

    means: Tensor
    gains: Tensor
    evidence: Tensor
    powers: Tensor
    inverses: list[Tensor]


def fitted(part: Subarray, powers: Tensor, rows: Tensor, noise: Tensor) -> Fit:
    """Of ``rows`` and ``noise`` [n, M], whose covariance on ``part`` has these ``powers``."""
    shown, due, evidence = torch.zeros_like(powers), torch.zeros_like(powers), torch.zeros_like(powers[:, 0])
    means, gains, inverses = [], [], []
    for ports, steering, outer in zip(part.ports, part.steering, part.outer, strict=True):
        u, own, outer = rows[:, ports], noise[:, ports], outer.to(powers)
        # Single precision cannot hold a covariance with a wider span than this.
        loading = own.maximum(1e-5 * powers.sum(1, keepdim=True).detach())
        inverse, log_det = inverse_and_log_det(unpacked(powers @ outer) + torch.diag_embed(loading))
        solved = (inverse * u[:, None]).sum(2)
        shown = shown + torch.cat((abs2(solved @ steering.to(u).mH), abs2(solved).sum(1, keepdim=True)), dim=1)
        due = due + packed(inverse) @ outer.T
        evidence = evidence + (abs2(u) / loading - (u.conj() * solved).real + loading.log()).sum(1) - log_det
        inverses.append(inverse)
        means.append(u - loading * solved)
        gains.append(1 - loading * inverse.diagonal(dim1=1, dim2=2).real)
    powers = (powers * shown / due.clamp_min(1e-20)) @ part.sharing.to(powers)
    powers = powers.maximum(1e-7 * powers.amax(1, keepdim=True)).clamp_min(1e-12)
    return Fit(torch.cat(means, dim=1), torch.cat(gains, dim=1).relu(), evidence[:, None], powers, inverses)


def packed(hermitian: Tensor) -> Tensor:
    """[..., m, m] as real [..., m^2], in which tr(A B) is a dot product. That quarters the work on such matrices."""
    return (hermitian.real + hermitian.imag).flatten(-2)


def unpacked(values: Tensor) -> Tensor:
    square = values.unflatten(-1, (math.isqrt(values.shape[-1]), -1)) / 2
    return torch.complex(square + square.mT, square - square.mT)


def subarrays(geometry: Geometry, coherence: float = _COHERENCE, per_port: int = _MOST_PER_PORT) -> list[Subarray]:
    """They are made once, on the CPU, and kept for as long as the ``geometry`` is."""
    made = _MADE.setdefault(geometry, {})
    if (key := (coherence, per_port)) not in made:
        parts = [part for panel in range(geometry.panels) for part in _cut(geometry, geometry.panel == panel)]
        with torch.inference_mode(False), torch.device("cpu"):
            made[key] = [_subarray(geometry, part, *key) for part in parts]
    return made[key]


def _cut(geometry: Geometry, chosen: np.ndarray) -> list[np.ndarray]:
    """The ``chosen`` ports, halved across their longest side until each part is small enough."""
    ports = np.flatnonzero(chosen)
    if np.bincount(geometry.polarisation[ports]).max() <= _MOST_PORTS:
        return [ports]
    positions = geometry.positions[ports]
    halves = np.array_split(ports[np.lexsort(positions.T[np.ptp(positions, axis=0).argsort()])], 2)
    return [part for half in halves for part in _cut(geometry, np.isin(np.arange(len(chosen)), half))]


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
    weights, likeness = nearest.bincount(mass, len(chosen)), abs2(steering[chosen] @ steering[chosen].mH) / size**2
    likeness = likeness.clamp_min(1e-3) ** (_SHARPNESS / 2) * weights
    sharing = torch.diag(torch.ones_like(weights)).lerp(likeness / likeness.sum(1, keepdim=True), _SHARED)
    responses = [torch.from_numpy(geometry.steering(candidates[chosen])[:, each]).to(steering) for each in groups]
    return Subarray(
        int(geometry.panel[ports[0]]),
        [torch.from_numpy(group) for group in groups],
        responses,
        [packed(torch.cat((a[:, :, None] * a[:, None].conj(), torch.eye(a.shape[1]).to(a)[None]))) for a in responses],
        torch.cat(((1 - _FLOOR) * weights / weights.sum(), weights.new_tensor([_FLOOR]))),
        torch.block_diag(sharing, sharing.new_ones(1, 1)),
    )
