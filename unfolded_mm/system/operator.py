"""The pilot part of the measurement operator. The paper's Phi is P kron U; only P and U are ever formed."""

import math
from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.system.planes import abs2, energies, smaller_gram, take_rows
from unfolded_mm.system.slots import Samples

_SAMPLED, _GOLDEN = 24, (math.sqrt(5) - 1) / 2
# With fewer slots or rows than this, there is too little to average over.
_FEWEST = 8
# From this squared correlation on, two pilots are mostly the same.
_CONFUSABLE = 0.55
# The kurtosis of a pilot's samples: 1 at constant power, and 2 if they are Gaussian.
BURSTY = 3.5


class Operator:
    """Multiplication of planes by a matrix A with unit columns, from the K rows of x to the slots of the data.

    For narrowband a row is a device and a slot is a pilot symbol. ``WidebandOperator`` does the same for OFDM.

    Attributes:
        rows: the transposed real form of A, [F or 1, 2, K, 2 T], so that a device is a row of each plane.
    """

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    @classmethod
    def of(cls, matrix: Tensor) -> "Operator":
        """From a complex ``matrix`` [F or 1, T, K]."""
        real, imag = matrix.real.mT, matrix.imag.mT
        return cls(torch.stack((torch.cat((real, imag), dim=2), torch.cat((-imag, real), dim=2)), dim=1))

    @property
    def devices(self) -> int:
        """K."""
        return self.rows.shape[2]

    @property
    def symbols(self) -> int:
        """The number of slots."""
        return self.rows.shape[3] // 2

    def apply(self, x: Tensor) -> Tensor:
        """[F, 2, K, G] to [F, 2, slots, G]."""
        return multiply(self.rows.flatten(1, 2).mT, x)

    def adjoint(self, residual: Tensor) -> Tensor:
        """[F, 2, slots, G] to [F, 2, K, G]."""
        return multiply(self.rows.flatten(1, 2), residual)

    def curvature_bound(self, used: Tensor) -> Tensor:
        """An upper bound [F] on lambda_max(A^H A) for the columns ``used`` [F, 1, K, 1]: the eigenvalues' 8-norm."""
        power = torch.linalg.matrix_power(smaller_gram((self.rows * used).flatten(1, 2)), 4)
        # The real form has each eigenvalue twice.
        return (power.square().sum((1, 2)) / 2).clamp_min(1) ** (1 / 8)

    def restrict(self, devices: Tensor) -> "Operator":
        """The columns ``devices`` [F, K'] of each frame."""
        return Operator(take_rows(self.rows, devices))

    def blocks(self) -> tuple[Tensor, Tensor]:
        """A is block diagonal. These are the rows [B, .] and the slots [B, .] of each block."""
        rows, slots = (torch.arange(count, device=self.rows.device)[None] for count in (self.devices, self.symbols))
        return rows, slots

    def block(self, index: int) -> Tensor:
        """One of them, complex [F or 1, slots, rows]."""
        return torch.complex(*self.rows[:, 0].chunk(2, dim=2)).mT

    def select(self, frames: Tensor) -> "Operator":
        """That of the ``frames`` with these indices."""
        return self if len(self.rows) == 1 else Operator(self.rows[frames])

    def cheap_gram(self) -> Tensor | None:
        """The real form of A^H A, [F or 1, 2 K, 2 K], if one product with it costs less than two with A."""
        return smaller_gram(self.rows.flatten(1, 2)) if self.devices <= self.symbols else None

    def pooled(self, values: Tensor) -> Tensor:
        """Planes ``values`` added up, and averaged over the slots that are alike: [F, 1, slots or 1, G]."""
        return values.sum((1, 2), keepdim=True) / self.symbols

    def slot_sums(self, values: Tensor) -> Tensor:
        """|A|^2 times real ``values`` [F, 1, K, G], pooled likewise."""
        return values.sum(2, keepdim=True) / self.symbols

    def row_means(self, values: Tensor) -> Tensor:
        """The transpose of |A|^2 times pooled ``values``, [F, 1, K or 1, G]."""
        return values


def multiply(matrix: Tensor, planes: Tensor) -> Tensor:
    """A real-form ``matrix`` [F or 1, 2 I, 2 J] times ``planes`` [F, 2, J, G].

    A batched product with the matrix broadcast keeps each frame in one core's cache. It is faster than one wide
    product of all frames, and leaves each frame's devices contiguous.
    """
    frames, _, rows, columns = planes.shape
    return torch.bmm(matrix.expand(frames, -1, -1), planes.reshape(frames, 2 * rows, columns)).view(
        frames, 2, -1, columns
    )


class Pilots:
    """P = (G^1/2 D)^T split into unit columns and their energies, with what depends on the pilots alone.

    Attributes:
        matrix: A, complex [F or 1, T, N]. A device with no gain or no pilot has a zero column.
        energy: ||p_n||^2, float64 [F or 1, N].
        modes, block_modes: how many rows of x a device has, and how many of them span one block of subcarriers.
        slots: the map between the ADCs' samples and the rows of A.
    """

    modes = block_modes = 1
    slots = Samples()

    def __init__(self, symbols: Tensor, gains: Tensor) -> None:
        """From ``symbols`` [F or 1, T, N], the transpose of D, and ``gains`` [N] or [F, N]."""
        squares = energies(symbols.mT).double()
        self.energy = squares * gains
        heard = self.energy > 0
        self.matrix = symbols * (heard * torch.where(heard, squares, 1).rsqrt()).to(symbols.dtype)[:, None]

    def select(self, frames: slice | Tensor) -> "Pilots":
        """Those of some frames. Pilots that all frames share keep what they have cached."""
        if len(self.matrix) == 1:
            return self
        other = object.__new__(Pilots)
        other.matrix, other.energy = self.matrix[frames], self.energy[frames]
        return other

    @cached_property
    def operator(self) -> Operator:
        return Operator.of(self.matrix)

    def send(self, rows: Tensor) -> Tensor:
        """A times complex ``rows`` [F, K, M]."""
        return self.matrix @ rows

    def match(self, residual: Tensor) -> Tensor:
        """A^H times complex ``residual`` [F, slots, M]."""
        return self.matrix.mH @ residual

    def slot_sums(self, values: Tensor) -> Tensor:
        """|A|^2 times real ``values`` [F, K, M], as [F, slots or 1, M]."""
        return self._squared @ values

    def row_means(self, values: Tensor) -> Tensor:
        """The transpose of |A|^2 times real ``values`` [F, slots or 1, M], as [F, K or 1, M]."""
        return self._squared.mT @ values

    def channels(self, coefficients: Tensor, rows: Tensor | None) -> Tensor:
        """H from the ``coefficients`` [F, K', M] of ``rows`` [F, K'], which is None for all."""
        return placed(coefficients, rows, self.matrix.shape[2]).mT

    def coefficients(self, channels: Tensor) -> Tensor:
        """The inverse of ``channels``, [F, K, M]."""
        return channels.mT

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
    def nearly_iid(self) -> bool:
        """Whether pilots are no more alike than random ones, as message passing assumes. It samples one block."""
        slots, rows = (matrix := self._first_block().detach()).shape
        if min(slots, rows) < _FEWEST:
            return False
        # For random pilots these are exponential with a mean of 1, or somewhat more spread if the pilots are real.
        likeness = slots * _correlations(matrix)
        return bool(likeness.mean() < 2 and likeness.amax(1).mean() < 2 * math.log(rows) + 1)

    @cached_property
    def confusable(self) -> bool:
        """Whether a typical pilot is mostly the same as some other."""
        return bool(_correlations(self._first_block()).amax(1).mean() > _CONFUSABLE)

    @cached_property
    def bursty(self) -> bool:
        """Whether each device sends on so few symbols that some hold far more signal than others."""
        powers = self._squared.detach()
        return bool(powers.square().sum() * powers.shape[1] > BURSTY * powers.sum())

    @property
    def length(self) -> Tensor | int:
        """How long random pilots would be that interfere as much as these do, if these repeat themselves."""
        return self.operator.symbols

    @cached_property
    def uniform_step(self) -> Tensor:
        """||p_n||^2 / lambda_max(P^H P), [F or 1, N]: the steps that the paper's J = lambda_max I gives."""
        share = (self.energy / self.energy.amax(1, keepdim=True)).to(self.matrix.real.dtype)
        weighted = self.matrix * share.clamp_min(1e-30).sqrt()[:, None]
        return share / torch.linalg.eigvalsh(smaller_gram(weighted))[:, -1:]

    def _first_block(self) -> Tensor:
        """Of the first frame's A."""
        return self.matrix[0]

    @cached_property
    def _squared(self) -> Tensor:
        return abs2(self.matrix)

    @cached_property
    def _gram(self) -> Tensor:
        return smaller_gram(self.matrix)


def _correlations(matrix: Tensor) -> Tensor:
    """The squared ones of a sample of the columns with all the others."""
    columns = matrix.shape[1]
    sample = (torch.arange(min(columns, _SAMPLED), device=matrix.device) * (_GOLDEN * columns)).long() % columns
    return abs2(matrix[:, sample].mH @ matrix).scatter_(1, sample[:, None], 0)


def placed(values: Tensor, devices: Tensor | None, count: int) -> Tensor:
    """``values`` [F, N', ...] at their ``devices`` [F, N'] among ``count``, with zeros for the others."""
    if devices is None:
        return values
    whole = values.new_zeros(len(values), count, *values.shape[2:])
    whole[torch.arange(len(values), device=values.device)[:, None], devices] = values
    return whole
