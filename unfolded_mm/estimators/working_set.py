"""The devices that are still in play. Nine in ten are silent, and once ruled out they need no more work."""

from collections.abc import Callable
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
    """After a layer: ``x`` [F, 2, K, G] for ``devices`` [F, K] (None for all), ``llr`` [F, N], and the x before."""

    problem: Problem
    operator: Operator
    x: Tensor
    llr: Tensor
    devices: Tensor | None
    previous: Tensor

    def estimate(self, frames: Tensor | None = None) -> Estimate:
        """The result, for all frames or for ``frames``, bool [F]."""
        if frames is not None:
            devices = None if self.devices is None else self.devices[frames]
            problem = self.problem.select(frames)
            return problem.estimate(problem.grid.synthesise(to_complex(self.x[frames])), self.llr[frames], devices)
        return self.problem.estimate(self.problem.grid.synthesise(to_complex(self.x)), self.llr, self.devices)


class WorkingSet:
    """Tracks which device each of a frame's K rows is.

    A device that is ruled out is zero from then on and keeps its last log ratio. All frames have as many rows as
    the fullest needs; the spare rows stay zero, so no frame's result depends on the frames beside it.
    With OFDM a device's rows share one log ratio, so they stay together.

    Args:
        on_move: is told the rows that remain, whenever they are moved.

    Attributes:
        alive: bool [F, 1, K, 1], false for the spare rows.
    """

    def __init__(self, problem: Problem, data: Step, on_move: Callable[[Tensor], None] | None = None) -> None:
        self._problem, self._data, self._on_move = problem, data, on_move
        self._devices: Tensor | None = None
        self._llr = torch.zeros_like(problem.snr[:, 0, :, 0])
        self._rows_llr = torch.zeros_like(problem.snr)
        self._mask: Tensor | None = None
        self.alive = torch.ones_like(problem.snr, dtype=torch.bool)

    @property
    def rows(self) -> Tensor:
        """Each row's number among all rows, [F, 1, K, 1]."""
        numbers = torch.arange(self._llr.shape[1], device=self._llr.device) if self._devices is None else self._devices
        return numbers.expand(len(self._llr), -1)[:, None, :, None]

    def record(self, llr: Tensor, frames: Tensor | None = None) -> None:
        """Note the log ratios [F, 1, K, 1] of the devices in play, in the ``frames`` [F, 1] that are marked."""
        if frames is None and self._mask is None:
            self._rows_llr = llr
        else:
            marked = self.alive if frames is None else self.alive & frames[..., None, None]
            self._rows_llr = torch.where(marked, llr, self._rows_llr)

    def rule_out(self, silent: Tensor, *per_device: Tensor) -> tuple[Tensor, ...]:
        """Drop the devices marked ``silent`` [F, 1, K, 1], and return the rows of ``per_device`` that remain."""
        if not (silent := silent if self._mask is None else silent & self.alive).any():
            return per_device
        self.alive = self.alive ^ silent
        counts = self.alive.sum((1, 2, 3)).tolist()
        fewest, needed = min(counts), max(*counts, self._problem.pilots.modes)
        if needed <= (1 - _WORTH_MOVING) * self.alive.shape[2]:
            rows = self.alive[:, 0, :, 0].argsort(dim=1, descending=True, stable=True)[:, :needed]
            self._llr, self._rows_llr = self._all_llr(), take_rows(self._rows_llr, rows)
            self._devices = rows if self._devices is None else self._devices.gather(1, rows)
            self._data.restrict(rows)
            if self._on_move is not None:
                self._on_move(rows)
            self.alive, *moved = (take_rows(tensor, rows) for tensor in (self.alive, *per_device))
            per_device = tuple(moved)
        self._mask = self.alive.to(self._llr.dtype) if fewest < self.alive.shape[2] else None
        return per_device

    def mask(self, rows: Tensor) -> Tensor:
        """``rows`` with the spare ones zeroed."""
        return rows if self._mask is None else rows * self._mask

    def iterate(self, x: Tensor, previous: Tensor) -> Iterate:
        llr, modes = self._all_llr(), self._problem.pilots.modes
        llr = llr if modes == 1 else llr[:, ::modes]
        return Iterate(self._problem, self._data.operator, x, llr, self._devices, previous)

    def _all_llr(self) -> Tensor:
        llr = self._rows_llr.flatten(1)
        return llr if self._devices is None else self._llr.scatter(1, self._devices, llr)
