"""A model of channels on a stated array, for finding its antennas' gains: each row has its own fitted covariance."""

import torch
from torch import Tensor

from unfolded_mm.operations.dictionary import fitted, subarrays
from unfolded_mm.system.geometry import Geometry
from unfolded_mm.system.planes import abs2

_STEPS = 4
# Rows have a power of 1, and are taken to have this much noise, so that the fit cannot follow the gains' errors.
_NOISE = 0.03


class Covariances:
    """Gaussian ``rows`` [n, M], whose cost is sum_n h_n^H C_n^-1 h_n. It has the methods of ``Windows``."""

    def __init__(self, rows: Tensor, geometry: Geometry) -> None:
        self._rows, self.count = rows, torch.ones_like(rows[0].real)
        self._blocks: list[tuple[Tensor, Tensor]] = []
        for part in subarrays(geometry):
            powers = part.weights.to(self.count) * (abs2(rows[:, torch.cat(part.ports)]).mean(1, keepdim=True) + 1e-6)
            for _ in range(_STEPS):
                powers = (fit := fitted(part, powers, rows, torch.full_like(rows.real, _NOISE))).powers
            self._blocks += zip((ports.to(rows.device) for ports in part.ports), fit.inverses, strict=True)

    def predicted(self) -> tuple[Tensor, Tensor]:
        solved, precision = torch.empty_like(self._rows), torch.empty_like(self._rows.real)
        for ports, inverse in self._blocks:
            solved[:, ports] = (inverse @ self._rows[:, ports, None])[..., 0]
            precision[:, ports] = inverse.diagonal(dim1=1, dim2=2).real
        return self._rows - solved / precision, precision

    def form(self) -> Tensor:
        form = self._rows.new_zeros(len(self.count), len(self.count))
        for ports, inverse in self._blocks:
            rows = self._rows[:, ports]
            block = (rows.conj()[..., None] * inverse * rows[:, None]).mean(0)
            form[ports[:, None], ports] = block * (len(ports) / block.sum().real.clamp_min(1e-20))
        return form

    def departure(self) -> float:
        """How far the rows agree on a phase error at each antenna, in squared standard errors. Chance gives 1."""
        predicted, precision = self.predicted()
        slopes = (self._rows * predicted.conj() * precision).imag
        return float((slopes.sum(0).square() / slopes.square().sum(0).clamp_min(1e-20)).mean())
