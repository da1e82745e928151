"""Linear MMSE for z = A x + CN(0, I), with one such problem for each direction j, and x_nj of prior variance gamma_nj.

With S_j = A diag(gamma_j) A^H + I, all that expectation propagation needs is S^-1 z, the diagonal of S^-1, and the
precision s_nj = a_n^H S_j^-1 a_n. Matrices are [F, slots, K], and variances [F, K, J]. A spare row has a zero column.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from unfolded_mm.operations.dictionary import packed, unpacked
from unfolded_mm.operations.inverse import inverse_and_log_det
from unfolded_mm.system.planes import abs2, eigh, identity

_TINY = 1e-12


class Solver(ABC):
    """S^-1 for each frame and direction.

    Attributes:
        variances: the gamma that it works with, which may be a fit to those that it was given.
        precision, noise: s, and the noise 1 / s - gamma of each entry once the others are accounted for.
        freedom: the trace of I - S^-1, [F, 1, J].
    """

    variances: Tensor
    precision: Tensor
    noise: Tensor
    freedom: Tensor

    @abstractmethod
    def __call__(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """e = S^-1 ``residual`` [F, slots, J], and A^H e."""

    @abstractmethod
    def leverage(self) -> Tensor:
        """The diagonal of I - S^-1, averaged over the directions: [F, slots, 1]."""


class PerDirection(Solver):
    """Exact, by the K x K form B = I + gamma^1/2 A^H A gamma^1/2. It takes about J K^3 operations."""

    def __init__(self, matrix: Tensor, variances: Tensor) -> None:
        self._matrix, self.variances = matrix, variances.clamp_min(_TINY)
        self._roots = self.variances.sqrt()
        self._scales = self._roots.mT[..., None] * self._roots.mT[:, :, None]
        signal = (matrix.mH @ matrix)[:, None] * self._scales
        # The diagonal grows by what rounding may have taken from it.
        loading = 1 + 8 * torch.finfo(variances.dtype).eps * signal.diagonal(dim1=2, dim2=3).real
        self._inverse = inverse_and_log_det(signal + torch.diag_embed(loading))[0]
        left = self._inverse.diagonal(dim1=2, dim2=3).real.mT
        # 1 - left, without the cancellation where that is small.
        products = (torch.view_as_real(signal) * torch.view_as_real(self._inverse)).flatten(3).sum(3).mT
        gain = torch.where(left < 0.9, 1 - left, products).maximum(_TINY * self.variances)
        self.precision, self.noise = gain / self.variances, self.variances * left / gain
        self.freedom = gain.sum(1, keepdim=True)

    def __call__(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        matched = (self._matrix.mH @ residual) * self._roots
        scaled = (self._inverse * matched.mT[:, :, None]).sum(3).mT
        return residual - self._matrix @ (scaled * self._roots), scaled / self._roots

    def leverage(self) -> Tensor:
        return torch.linalg.vecdot(self._matrix, self._matrix @ (self._inverse * self._scales).mean(1)).real[..., None]


class Overloaded(Solver):
    """Exact, by inverting S_j itself. With T slots it takes about J K T^2 operations, which suits K > T."""

    def __init__(self, matrix: Tensor, variances: Tensor) -> None:
        self._matrix, self.variances = matrix, variances
        outer = packed(matrix.mT[..., None] * matrix.mH[:, :, None])
        self._inverse = inverse_and_log_det(unpacked(variances.mT @ outer) + identity(matrix.shape[1], matrix))[0]
        self.precision = (outer @ packed(self._inverse).mT).clamp_min(_TINY)
        self.noise, self.freedom = 1 / self.precision - variances, (variances * self.precision).sum(1, keepdim=True)

    def __call__(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        solved = (self._inverse * residual.mT[:, :, None]).sum(3).mT
        return solved, self._matrix.mH @ solved

    def leverage(self) -> Tensor:
        return 1 - self._inverse.diagonal(dim1=2, dim2=3).real.mean(1)[..., None]


class Separable(Solver):
    """With gamma_nj taken to be a_n b_j, so that one eigendecomposition serves all directions.

    Args:
        rounds: of moving a and b from the means of gamma to the values that keep the means of the gains
            gamma / (gamma + noise). That suits a sparse prior, whose few large variances would otherwise decide.
    """

    def __init__(self, matrix: Tensor, variances: Tensor, rounds: int = 0) -> None:
        self._matrix = matrix
        rows, directions = _matched_factors(variances, abs2(matrix.detach()).sum(1)[..., None], rounds)
        self.variances = rows * directions
        with torch.no_grad():
            span, reduced = torch.linalg.qr(matrix) if matrix.shape[1] > matrix.shape[2] else (None, matrix)
            values, vectors = eigh((reduced * rows.mT) @ reduced.mH)
            self._vectors = vectors if span is None else span @ vectors
            self._kept = 1 / (1 + values.relu()[..., None] * directions)
            self.precision = (abs2(reduced.mH @ vectors) @ self._kept).clamp_min(_TINY)
            self.noise, self.freedom = 1 / self.precision - self.variances, (1 - self._kept).sum(1, keepdim=True)
        if variances.requires_grad:  # ds_n / dgamma_n = -s_n^2, by which a row's u does not depend on its own gamma
            self.precision = self.precision - self.precision.square() * (self.variances - self.variances.detach())

    def __call__(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        solved = self._solved(residual)
        if self._matrix.requires_grad or self.variances.requires_grad:
            # Eigenvectors have no gradient where eigenvalues repeat. A step of refinement has that of the solution.
            excess = self._matrix @ (self.variances * (self._matrix.mH @ solved)) + solved - residual
            solved = solved - self._solved(excess - excess.detach())
        return solved, self._matrix.mH @ solved

    def leverage(self) -> Tensor:
        return abs2(self._vectors) @ (1 - self._kept).mean(2, keepdim=True)

    def _solved(self, residual: Tensor) -> Tensor:
        along = self._vectors.mH @ residual
        if self._vectors.shape[1] == self._vectors.shape[2]:
            return self._vectors @ (along * self._kept)
        return residual - self._vectors @ (along * (1 - self._kept))


def _matched_factors(variances: Tensor, energy: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """a [F, K, 1] and b [F, 1, J], for columns of that ``energy`` [F, K, 1]."""
    if not rounds:
        rows, directions = variances.detach().mean(2, keepdim=True), variances.detach().sum(1, keepdim=True)
        return rows, directions / directions.mean(2, keepdim=True).clamp_min(_TINY)

    def odds(gamma: Tensor, axis: int) -> Tensor:
        left = (energy > 0) / (1 + gamma * energy)
        gains, rests = (part.sum(axis, keepdim=True) + _TINY for part in (gamma * energy * left, left))
        return gains / rests

    of_rows, of_directions = odds(variances, 2), odds(variances, 1)
    rows, directions = of_rows / energy.clamp_min(_TINY) * (energy > 0), torch.ones_like(of_directions)
    for _ in range(rounds):
        directions = directions * of_directions / odds(rows * directions, 1)
        rows = rows * of_rows / odds(rows * directions, 2)
    return rows, directions
