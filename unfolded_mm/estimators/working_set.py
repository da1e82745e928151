"""The devices that are still in play. Nine in ten are silent, and once ruled out they need no more work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.system.operator import Operator
from unfolded_mm.system.planes import take_rows, to_complex

# A device whose log ratio falls below this is dropped.
RULED_OUT = -10.0
# Rows are only moved when that frees at least this share of them.
_WORTH_MOVING = 0.15


@dataclass(frozen=True, eq=False)
class Iterate:
    """After a layer: ``x`` [F, 2, K, G] for ``devices`` [F, K], ``llr`` [F, N], and the x before."""

    problem: Problem
    operator: Operator
    x: Tensor
    llr: Tensor
    devices: Tensor
    previous: Tensor

    def estimate(self, frames: Tensor | None = None) -> Estimate:
        """The result, for all frames or for ``frames``, bool [F]."""
        problem, chosen = (self.problem, slice(None)) if frames is None else (self.problem.select(frames), frames)
        rows = problem.grid.synthesise(to_complex(self.x[chosen]))
        return problem.estimate(rows, self.llr[chosen], self.devices[chosen])


class WorkingSet:
    """Tracks which device each of a frame's K rows is.

    A device that is ruled out is zero from then on and keeps its last log ratio. All frames have as many rows as
    the fullest needs; the spare rows stay zero, so no frame's result depends on the frames beside it.
    With OFDM a device's rows share one log ratio, so they stay together.

    Args:
        on_move: is told the rows that remain, whenever they are moved.

    Attributes:
        alive: bool [F, 1, K, 1], false for the spare rows.
        rows: each one's number among all rows, [F, 1, K, 1].
    """

    def __init__(self, problem: Problem, data: Step, on_move: Callable[[Tensor], None] | None = None) -> None:
        self._problem, self._data, self._on_move = problem, data, on_move
        self._llr = torch.zeros_like(problem.snr)  # of all rows
        self._mask: Tensor | None = None
        self.alive = torch.ones_like(problem.snr, dtype=torch.bool)
        self.rows = self.alive.cumsum(2) - 1

    def record(self, llr: Tensor, frames: Tensor | None = None) -> None:
        """Note the log ratios [F, 1, K, 1] of the devices in play, in the ``frames`` [F, 1] that are marked."""
        marked = self.alive if frames is None else self.alive & frames[..., None, None]
        self._llr = self._llr.scatter(2, self.rows, llr.where(marked, self._llr.gather(2, self.rows)))

    def rule_out(self, silent: Tensor, *per_device: Tensor) -> Sequence[Tensor]:
        """Drop the devices marked ``silent`` [F, 1, K, 1], and return the rows of ``per_device`` that remain."""
        if not (silent & self.alive).any():
            return per_device
        self.alive, remaining = self.alive & ~silent, list(per_device)
        needed = max(int(self.alive.sum(2).max()), self._problem.pilots.modes)
        if needed <= (1 - _WORTH_MOVING) * self.alive.shape[2]:
            kept = self.alive.flatten(1).argsort(dim=1, descending=True, stable=True)[:, :needed]
            self._data.restrict(kept)
            if self._on_move is not None:
                self._on_move(kept)
            self.alive, self.rows, *remaining = (take_rows(each, kept) for each in (self.alive, self.rows, *remaining))
        self._mask = None if self.alive.all() else self.alive.to(self._llr)
        return remaining

    def mask(self, rows: Tensor) -> Tensor:
        """``rows`` with the spare ones zeroed."""
        return rows if self._mask is None else rows * self._mask

    def iterate(self, x: Tensor, previous: Tensor) -> Iterate:
        llr = self._llr.flatten(1)[:, :: self._problem.pilots.modes]
        return Iterate(self._problem, self._data.operator, x, llr, self.rows.flatten(1), previous)
