"""A least-squares fit of the devices that stand out. With no prior, it shows the noise and the powers as they are."""

from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.checking.chance import chance
from unfolded_mm.checking.judge import Judge
from unfolded_mm.checking.pursuit import pursue
from unfolded_mm.checking.regression import regression
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.operations.inverse import inverse_and_log_det
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, energies, unit_rows

# With more columns than this share of the rows, too little is left to measure the noise by.
CAPACITY, _MOST_COLUMNS = 0.6, 400


class Refit:
    """Z = A X + residual for a linear ``capture``, in units of its noise. T and N are those of its ``regression``.

    Args:
        most: the most columns that A may have.
        centre: as for ``regression``.

    Attributes:
        samples: Z, complex [F, T, M].
        pilots: all of them, of unit length, [F, N, T].
        taken: the ones in A, [F, K].
        shares: the share of what was left that each explained, [F, K]. A column with none is zero in A.
        columns: A, [F, T, K].
    """

    def __init__(self, capture: Capture, most: int = _MOST_COLUMNS, centre: int | None = None) -> None:
        self.capture, self.flat = capture, regression(capture, centre)
        self.samples = self.flat.R.mT * capture.noise_var.rsqrt().to(torch.complex128)[:, None, None]
        self.pilots = unit_rows(self.flat.framed_pilots.to(torch.complex128)).expand(capture.frames, -1, -1)
        self.capacity = min(int(CAPACITY * self.flat.pilot_length), most)
        self.taken, self.shares = pursue(self.samples, self.pilots, self.capacity, self.chance(capture.antennas))
        self.columns = (self.pilots.take_along_dim(self.taken[..., None], 1) * self.shares.sign()[..., None]).mT

    def chance(self, terms: float) -> float:
        """What the best of all pilots catches by chance, over the mean, of a signal with so many independent terms."""
        return chance(terms, self.flat.devices)

    @cached_property
    def match(self) -> Tensor:
        """How much more of each frame the pilots explain than unrelated ones would: nats for each antenna, [F]."""
        rows = self.flat.pilot_length
        left = rows - torch.arange(self.shares.shape[1], device=self.shares.device)
        gains = -left * (1 - self.shares).clamp_min(1e-6).log() - self.chance(directions(self.samples, rows))
        return gains.cumsum(1).amax(1).relu()

    @cached_property
    def inverse(self) -> Tensor:
        """(A^H A)^-1, [F, K, K]."""
        return inverse_and_log_det(self.columns.mH @ self.columns + torch.diag_embed((self.shares == 0) + 1e-7))[0]

    @cached_property
    def rows(self) -> Tensor:
        """X, [F, K, M]."""
        return self.inverse @ (self.columns.mH @ self.samples)

    def outside(self, values: Tensor) -> Tensor:
        """The part of ``values`` [F, T, .] that A cannot explain."""
        return values - self.columns @ (self.inverse @ (self.columns.mH @ values))

    @cached_property
    def residual(self) -> Tensor:
        return self.outside(self.samples)

    @cached_property
    def freedom(self) -> Tensor:
        """T less the columns that were fitted, [F]."""
        return self.flat.pilot_length - self.shares.count_nonzero(1)

    @cached_property
    def noise(self) -> Tensor:
        """The residual's power per degree of freedom, [F]."""
        return abs2(self.residual).mean(2).sum(1) / self.freedom

    @cached_property
    def powers(self) -> tuple[Tensor, Tensor]:
        """Each device's energy per antenna, and the part that noise would add to it, [F, devices] each.

        A device's signal is the sum over its delays, which need not be orthogonal.
        """
        owner = self.taken // (self.flat.devices // self.capture.devices)
        own = self.columns.mH @ self.columns * (owner[..., None] == owner[:, None])
        error = self.noise[:, None] * (own * self.inverse.mT).real.sum(2)
        parts = (self.rows.conj() * (own @ self.rows)).real.mean(2) - error, error
        power, error = (error.new_zeros(len(own), self.capture.devices).scatter_add_(1, owner, part) for part in parts)
        return power, error

    def score(self) -> Tensor:
        """The judge's, of the same fit as an estimator, on samples of unit power."""
        flat = self.flat.updated(R=unit_rows(self.flat.R.flatten(1)).view_as(self.flat.R), guessed={"noise_var"})
        ones = torch.ones_like(flat.noise_var)
        judge = Judge(flat.updated(R=flat.R * flat.R[0].numel() ** 0.5, g=ones[:1], noise_var=ones, input_power=ones))
        seen = Refit(judge.seen, self.capacity)
        power, error = (part.gather(1, seen.taken) for part in seen.powers)
        size = energies(judge.seen.framed_pilots).expand(flat.frames, -1).gather(1, seen.taken).sqrt()
        wiener = (power / (power + error) / size).nan_to_num(0, 0, 0).relu()
        channels = seen.rows.new_zeros(flat.frames, flat.devices, flat.antennas)
        channels.scatter_add_(1, seen.taken[..., None].expand_as(seen.rows), seen.rows * wiener[..., None])
        return judge.score(Estimate(channels.mT, seen.powers[0] > 0, seen.powers[0]))


def directions(values: Tensor, freedom: Tensor | int) -> float:
    """The independent terms in a pilot's match with ``values`` [F, T, M]: M for white noise, and 1 for one signal.

    ``freedom`` is the dimension of the space that their columns lie in. The median frame's is given.
    """
    values = unit_rows(values.flatten(1)).view_as(values)
    spread = energies(values.mH @ values if values.shape[2] < values.shape[1] else values @ values.mH).sum(1)
    return 1 / max(float((spread - 1 / freedom).median()), 1 / values.shape[2])
