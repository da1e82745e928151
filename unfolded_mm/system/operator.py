"""The pilot part of the measurement operator. The paper's Phi is P kron U; only P and U are ever formed."""

from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.system.planes import abs2, take_rows


class PilotOperator:
    """Multiplication of planes by a complex T x K matrix, shared by all frames or one for each.

    Attributes:
        rows: the transposed real form of the matrix, [F or 1, 2, K, 2 T], so that a device is a row of each plane.
    """

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    @classmethod
    def of(cls, matrix: Tensor) -> "PilotOperator":
        """From a complex ``matrix`` [F or 1, T, K]."""
        real, imag = matrix.real.mT, matrix.imag.mT
        return cls(torch.stack((torch.cat((real, imag), dim=2), torch.cat((-imag, real), dim=2)), dim=1))

    @property
    def devices(self) -> int:
        return self.rows.shape[2]

    @property
    def symbols(self) -> int:
        return self.rows.shape[3] // 2

    def apply(self, x: Tensor) -> Tensor:
        """[F, 2, K, G] to [F, 2, T, G]."""
        return multiply(self.rows.flatten(1, 2).mT, x)

    def adjoint(self, residual: Tensor) -> Tensor:
        """[F, 2, T, G] to [F, 2, K, G]."""
        return multiply(self.rows.flatten(1, 2), residual)

    def gram(self) -> Tensor:
        """The real form of A^H A, [F or 1, 2 K, 2 K]."""
        matrix = self.rows.flatten(1, 2)
        return matrix @ matrix.mT

    def curvature_bound(self, used: Tensor) -> Tensor:
        """An upper bound [F] on lambda_max(A^H A) for the columns ``used`` [F, 1, K, 1]: the eigenvalues' 8-norm."""
        gram = _smaller_gram((self.rows * used).flatten(1, 2))
        gram = gram @ gram
        # The real form has each eigenvalue twice.
        return ((gram @ gram).square().sum((1, 2)) / 2).clamp_min(1) ** (1 / 8)

    def restrict(self, devices: Tensor) -> "PilotOperator":
        """The columns ``devices`` [F, K'] of each frame."""
        return PilotOperator(take_rows(self.rows, devices))


def multiply(matrix: Tensor, planes: Tensor) -> Tensor:
    """A real-form ``matrix`` [F or 1, 2 I, 2 J] times ``planes`` [F, 2, J, G].

    A batched product with the matrix broadcast keeps each frame in one core's cache. It is faster than one wide
    product of all frames, and leaves each frame's devices contiguous.
    """
    return torch.bmm(matrix.expand(len(planes), -1, -1), planes.flatten(1, 2)).unflatten(1, (2, -1))


class Pilots:
    """P = (G^1/2 D)^T split into unit columns and their energies, with what depends on the pilots alone.

    Attributes:
        matrix: A, complex [F or 1, T, N]. A device with no gain or no pilot has a zero column.
        energy: ||p_n||^2, float64 [F or 1, N].
    """

    def __init__(self, symbols: Tensor, gains: Tensor) -> None:
        """From ``symbols`` [F or 1, T, N], the transpose of D, and ``gains`` [N] or [F, N]."""
        norms = torch.linalg.vector_norm(symbols, dim=1).double()
        self.energy = norms.square() * gains
        heard = self.energy > 0
        self.matrix = symbols * (heard / torch.where(heard, norms, 1)).to(symbols.real.dtype)[:, None]

    def select(self, frames: slice | Tensor) -> "Pilots":
        """Those of some frames. Pilots that all frames share keep what they have cached."""
        if len(self.matrix) == 1:
            return self
        other = object.__new__(Pilots)
        other.matrix, other.energy = self.matrix[frames], self.energy[frames]
        return other

    @cached_property
    def operator(self) -> PilotOperator:
        return PilotOperator.of(self.matrix)

    @cached_property
    def curvature(self) -> Tensor:
        """lambda_max(A^H A), [F or 1]. J_n = curvature ||p_n||^2 satisfies Lemma 1."""
        return torch.linalg.eigvalsh(self._gram)[:, -1].clamp_min(1)

    @cached_property
    def coherence(self) -> Tensor:
        """The mean squared correlation of two pilots, times T: 1 for random pilots and 0 for orthogonal ones."""
        _, symbols, devices = self.matrix.shape
        cross = abs2(self._gram).sum((1, 2)) - (self.energy > 0).sum(1)
        return cross.clamp_min(0) * symbols / max(devices * (devices - 1), 1)

    @cached_property
    def uniform_step(self) -> Tensor:
        """||p_n||^2 / lambda_max(P^H P), [F or 1, N]: the steps that the paper's J = lambda_max I gives."""
        share = (self.energy / self.energy.amax(1, keepdim=True)).to(self.matrix.real.dtype)
        weighted = self.matrix * share.clamp_min(1e-30).sqrt()[:, None]
        return share / torch.linalg.eigvalsh(_smaller_gram(weighted))[:, -1:]

    @cached_property
    def _gram(self) -> Tensor:
        return _smaller_gram(self.matrix)


def _smaller_gram(matrix: Tensor) -> Tensor:
    return matrix @ matrix.mH if matrix.shape[1] <= matrix.shape[2] else matrix.mH @ matrix
