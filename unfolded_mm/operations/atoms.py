"""Atoms: steering vectors a_g of unit length, and the covariance C = A diag(gamma) A^H + diag(noise) that they span.

Vectors are in the basis in which the noise is uncorrelated: the DFT's on a lattice, and otherwise the antennas'.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_mm.operations.dictionary import Subarray, packed, subarrays, unpacked
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.inverse import inverse_and_log_det, quadratic_forms, toeplitz_solve
from unfolded_mm.system.geometry import Geometry
from unfolded_mm.system.planes import abs2

# Atoms per antenna along each axis, of a line and of a rectangle, and the most for each port of any other array.
_OVERSAMPLING, _PER_PORT = {1: 4, 2: 3}, 11
# Each smoothing is so many steps of a random walk among the atoms, by |a_g^H a_h|^4. A step is 0.28 beamwidths rms.
WALKS = (2, 16, 128)
# The time of a solution grows as the square of the antennas, or faster. Above so many, a layer makes do with less.
SMALL_ARRAY = 64


class Solution(NamedTuple):
    """For n rows u on m ports, with G atoms.

    Attributes:
        solved, diagonal: C^-1 u and the diagonal of C^-1, [n, m].
        log_det: of C, [n].
        matched, precision: q = |a^H C^-1 u|^2 and its expectation s = a^H C^-1 a, [n, G], if they were asked for.
    """

    solved: Tensor
    diagonal: Tensor
    log_det: Tensor
    matched: Tensor | None = None
    precision: Tensor | None = None


class Atoms(ABC):
    """Those of one set of ports that see the same directions.

    Attributes:
        ports: their places among all antennas, [m].
        polarisations: how many independent draws of the channel the ports hold.
        steering: the response of each polarisation to the atoms, [G, m], with entries of unit amplitude.
        density: the sum of |a_g^H a_h|^2 over h, [G].
        entries: the most that one row's work holds in one tensor.
        steps: how many updates of gamma from nothing a layer can afford.
        epsilon: the rounding of a solution in single precision.
    """

    ports: Tensor
    steering: list[Tensor]
    density: Tensor
    entries: int
    polarisations, steps = 1, 3
    epsilon = torch.finfo(torch.float32).eps

    @abstractmethod
    def periodogram(self, u: Tensor) -> Tensor:
        """|a^H u|^2, [n, G]."""

    @abstractmethod
    def solve(self, powers: Tensor, noise: Tensor, u: Tensor, spectra: bool) -> Solution:
        """For gamma = ``powers`` [n, G], and ``noise`` and ``u`` [n, m]. With ``spectra`` it has q and s."""

    @abstractmethod
    def smoothed(self, maps: Tensor) -> Tensor:
        """``maps`` [n, c, G] after each of ``WALKS``, [n, c, walks, G]."""

    @abstractmethod
    def peak(self, values: Tensor) -> Tensor:
        """The largest of ``values`` [n, G] at each atom and its nearest neighbours."""


class LatticeAtoms(Atoms):
    """The oversampled DFT of an even line or rectangle, whose C depends only on the lag between two antennas."""

    def __init__(self, array: tuple[int, ...]) -> None:
        self._array, self._factor, self._axes = array, _OVERSAMPLING[len(array)], tuple(range(-len(array), 0))
        self._basis, self._grid = FourierGrid(array), FourierGrid(array, self._factor)
        self._shape, size = self._grid.shape, math.prod(array)
        self.ports, self.entries = torch.arange(size), 16 * self._grid.size
        self.steps -= size > SMALL_ARRAY
        coherence = self._matched(torch.ones(size, dtype=torch.complex64)) / size
        self.density = coherence.sum().expand_as(coherence)
        walk = torch.fft.rfftn((coherence.square() / coherence.square().sum()).view(self._shape)).real
        self._transfers = torch.stack([walk.clamp_min(1e-9 ** (1 / steps)) ** steps for steps in WALKS])
        if len(array) == 1:
            self.epsilon = torch.finfo(torch.float64).eps
            return
        row, column = (place[:, None] - place for place in (self.ports // array[1], self.ports % array[1]))
        self._lags = (row % self._shape[0] * self._shape[1] + column % self._shape[1]).flatten()
        self.entries += size**2

    @cached_property
    def steering(self) -> list[Tensor]:  # type: ignore[override]
        return [self._grid.analyse(torch.eye(len(self.ports))).mH * self._grid.size**0.5]

    def periodogram(self, u: Tensor) -> Tensor:
        return self._matched(self._basis.synthesise(u))

    def solve(self, powers: Tensor, noise: Tensor, u: Tensor, spectra: bool) -> Solution:
        # Every few atoms are the basis vectors, so the noise is so much more power on those.
        size, on_basis = u.shape[1], (slice(None), *(slice(None, None, self._factor) for _ in self._array))
        total = powers.unflatten(1, self._shape).clone()
        total[on_basis] += noise.unflatten(1, self._array)
        if len(self._array) == 1:
            solved, first, log_det = toeplitz_solve(
                torch.fft.rfft(total.double() / size)[:, :size], self._basis.synthesise(u)
            )
            solved, precision = solved.to(u), quadratic_forms(first, powers.shape[1] if spectra else size).to(powers)
        else:
            lags, by_lag = self._lags.to(u.device), torch.fft.fft2(total / size).flatten(1)
            inverse, log_det = inverse_and_log_det(by_lag.index_select(1, lags).view(-1, size, size))
            solved, sums = (inverse * self._basis.synthesise(u)[:, None]).sum(2), torch.zeros_like(by_lag)
            sums = sums.index_add_(1, lags, inverse.flatten(1)).view_as(total)
            precision = torch.fft.ifft2(sums, norm="forward").real
        precision = precision / size
        diagonal = precision if precision.shape == u.shape else precision[on_basis].flatten(1)
        both = (self._matched(solved), precision.flatten(1)) if spectra else ()
        return Solution(self._basis.analyse(solved), diagonal, log_det.to(powers), *both)

    def smoothed(self, maps: Tensor) -> Tensor:
        spectra = torch.fft.rfftn(maps.unflatten(2, self._shape), dim=self._axes)[:, :, None]
        spectra = torch.view_as_real(spectra).flatten(-2) * self._transfers.to(maps).repeat_interleave(2, -1)
        return torch.fft.irfftn(torch.view_as_complex(spectra.unflatten(-1, (-1, 2))), self._shape).flatten(3)

    def peak(self, values: Tensor) -> Tensor:
        values = values.unflatten(1, self._shape)
        for axis in self._axes:
            values = values.maximum(values.roll(1, axis)).maximum(values.roll(-1, axis))
        return values.flatten(1)

    def _matched(self, antennas: Tensor) -> Tensor:
        """|a^H ``antennas``|^2, [..., G]."""
        return abs2(self._grid.analyse(antennas)) * self._grid.norm


class SteeredAtoms(Atoms):
    """The steering vectors of one part of a stated array. Its polarisations share gamma, and fade independently."""

    steps = 2

    def __init__(self, part: Subarray) -> None:
        self.groups, self.steering, self._outer = part.ports, part.steering, part.outer
        self.ports, self.polarisations = torch.cat(part.ports), len(part.ports)
        self._sizes, steering = [len(ports) for ports in part.ports], max(part.steering, key=Tensor.numel)
        coherence = abs2(steering @ steering.mH) / steering.shape[1] ** 2
        self.density, self.entries = coherence.sum(1), max(self._sizes) ** 2
        walk = coherence.square() / coherence.square().sum(1, keepdim=True)
        walks = torch.cat([torch.linalg.matrix_power(walk.double(), steps) for steps in WALKS])
        self._walks = walks.clamp_min(1e-9).T.float().contiguous()
        self._neighbours = coherence.topk(min(5, len(coherence))).indices.T.flatten()

    def periodogram(self, u: Tensor) -> Tensor:
        groups = zip(u.split(self._sizes, 1), self.steering, strict=True)
        return torch.stack([abs2(own @ a.to(u).mH) / own.shape[1] for own, a in groups]).mean(0)

    def inverses(self, powers: Tensor, noise: Tensor) -> list[tuple[Tensor, Tensor]]:
        """C^-1 [n, m, m] and log det C [n] on each of the ``groups``."""
        parts = zip(noise.split(self._sizes, 1), self._outer, strict=True)
        return [inverse_and_log_det(unpacked(powers @ outer.to(powers)) + level.diag_embed()) for level, outer in parts]

    def solve(self, powers: Tensor, noise: Tensor, u: Tensor, spectra: bool) -> Solution:
        inverses, log_dets = zip(*self.inverses(powers, noise), strict=True)
        parts = zip(inverses, u.split(self._sizes, 1), strict=True)
        solved = torch.cat([(inverse * own[:, None]).sum(2) for inverse, own in parts], dim=1)
        diagonal = torch.cat([inverse.diagonal(dim1=1, dim2=2).real for inverse in inverses], dim=1)
        if not spectra:
            return Solution(solved, diagonal, sum(log_dets))
        precision: Any = sum(
            packed(each) @ outer.to(powers).T for each, outer in zip(inverses, self._outer, strict=True)
        )
        return Solution(solved, diagonal, sum(log_dets), self.periodogram(solved), precision / len(inverses))

    def smoothed(self, maps: Tensor) -> Tensor:
        return (maps @ self._walks.to(maps)).unflatten(2, (len(WALKS), -1))

    def peak(self, values: Tensor) -> Tensor:
        return values.index_select(1, self._neighbours.to(values.device)).view(len(values), -1, values.shape[1]).amax(1)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def atoms_of(array: tuple[int, ...] | Geometry) -> list[Atoms]:
    """Of a lattice of that shape, or of each part of a stated array. They are made once, on the CPU."""
    with torch.device("cpu"):
        return (
            [SteeredAtoms(part) for part in subarrays(array, per_port=_PER_PORT)]
            if isinstance(array, Geometry)
            else [LatticeAtoms(array)]
        )
