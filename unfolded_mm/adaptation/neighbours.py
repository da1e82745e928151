"""Each antenna's channel as the other antennas predict it, which shows any error of that antenna's own.

A channel h is taken to be Gaussian in each of some windows of antennas, with a covariance C that is fitted to h itself.
Its cost is the sum of h^H C^-1 h over the windows.
"""

import torch
from torch import Tensor

from unfolded_mm.operations.atoms import SteeredAtoms, atoms_of
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

# Antennas in a window on a lattice. On a rectangle it is a square.
_WINDOW = 16
# The white floor of C over its mean diagonal. On a stated array it is higher, or the fit would follow the errors.
_FLOOR, _STATED_FLOOR = 1e-4, 0.03


class Neighbours:
    """For ``rows`` [n, M] of about unit length on the array of ``capture``.

    Attributes:
        windows: the antennas [W, L] of some windows that share their C, and its inverse [n, L, L].
    """

    def __init__(self, rows: Tensor, capture: Capture) -> None:
        self._rows = rows
        self.windows = [_on_lattice(rows, capture.array)] if capture.on_lattice else _on_atoms(rows, capture)

    def predicted(self) -> Tensor:
        """The mean of each entry given the others, h_m - (C^-1 h)_m / C^-1_mm, [n, M]."""
        solved, precision = torch.zeros_like(self._rows), torch.zeros_like(self._rows)
        for index, inverse in self.windows:
            solved.index_add_(1, index.flatten(), (self._rows[:, index] @ inverse.mT).flatten(1))
            precision.index_add_(1, index.flatten(), inverse.diagonal(dim1=1, dim2=2).repeat(1, len(index)))
        return self._rows - solved / precision

    def form(self) -> Tensor:
        """The matrix A [M, M] for which d^H A d is the mean cost of the rows times d [M]."""
        rows, upper = self._rows, self._rows.new_zeros(self._rows.shape[1], self._rows.shape[1])
        for index, inverse in self.windows:
            lags = index[0] - index[0][:, None]
            for lag in lags[lags >= 0].unique().tolist():
                first, second = (lags == lag).nonzero().unbind(1)
                sums = (rows[:, : rows.shape[1] - lag].conj() * rows[:, lag:]).T @ inverse[:, first, second]
                upper.index_put_(
                    (index[:, first], index[:, second]), sums.gather(0, index[:, first]) / (2 - (lag > 0)), True
                )
        return (upper + upper.mH) / len(rows)

    @property
    def count(self) -> Tensor:
        """How many windows each antenna is in, [M]."""
        return torch.cat([index.flatten() for index, _ in self.windows]).bincount().to(self._rows.real)


def with_dead_filled(rows: Tensor, alive: Tensor, capture: Capture) -> Tensor:
    """``rows`` with their neighbours' prediction at the antennas that are not ``alive``."""
    for _ in range(0 if alive.all() else 2):
        rows = rows.where(alive, Neighbours(rows, capture).predicted())
    return rows


def _on_lattice(rows: Tensor, array: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Every small window of a lattice has the same C, which is so their sample covariance (spatial smoothing)."""
    most, index = _WINDOW if min(array) == 1 else round(_WINDOW**0.5), torch.arange(rows.shape[1], device=rows.device)
    index = index.view(array)
    for axis, size in enumerate(array):
        index = index.unfold(axis, min(most, (size + 1) // 2 + (size == 2)), 1)
    windows = rows[:, index := index.flatten(2).flatten(0, 1)]
    covariance = windows.mT @ windows.conj() / len(index)
    covariance = (covariance + covariance.flip(1, 2).conj()) / 2  # plane waves look the same from either end
    covariance.diagonal(dim1=1, dim2=2).add_(_FLOOR / rows.shape[1])
    return index, torch.linalg.inv_ex(covariance).inverse


def _on_atoms(rows: Tensor, capture: Capture) -> list[tuple[Tensor, Tensor]]:
    """On any other array C = A diag(gamma) A^H + floor, with gamma from a few steps of sparse Bayesian learning."""
    windows = []
    for atoms in atoms_of(capture.geometry):
        assert isinstance(atoms, SteeredAtoms)
        own = rows[:, atoms.ports]
        floor = _STATED_FLOOR * abs2(own).mean(1, keepdim=True).expand(own.shape) + 1e-12
        powers = atoms.periodogram(own) / atoms.density.to(floor)
        for _ in range(2):
            solution = atoms.solve(powers, floor, own, True)
            powers = atoms.smoothed((powers * solution.matched / solution.precision)[:, None])[:, 0, 0]  # type: ignore[operator]
        for ports, (inverse, _) in zip(atoms.groups, atoms.inverses(powers, floor), strict=True):
            # Scaled so that, as on a lattice, the mean cost is 1 for each antenna.
            cost = torch.linalg.vecdot(rows[:, ports], (inverse @ rows[:, ports, None])[..., 0]).real.mean()
            windows.append((ports[None].to(rows.device), inverse * len(ports) / cost.clamp_min(1e-20)))
    return windows
