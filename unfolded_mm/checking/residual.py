"""What an estimate leaves of its frames. The check of fit and the search for impairments both start from it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import energies


@dataclass(frozen=True, eq=False)
class Residual:
    """The ``result`` of a few frames against their ``capture``. Each part is worked out once, when it is asked for."""

    capture: Capture
    result: Estimate

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.capture)

    @property
    def begun(self) -> bool:
        """Whether the frames are linearised already."""
        return "problem" in vars(self)

    @cached_property
    def powers(self) -> Tensor:
        """The mean power of each estimated channel, [F, N]."""
        rows = self.result.channels.to(self.capture.R).movedim(2, 1).flatten(2)
        return energies(rows) / rows.shape[2]

    def prediction(self, used: Tensor | None = None) -> Tensor:
        """The noiseless observation that the devices ``used`` [F, N] give. By default, all."""
        if used is None or torch.equal(used, self._present):
            return self._of_all
        return self.problem.predict(self.result.channels, used)

    @cached_property
    def _present(self) -> Tensor:
        """Most estimators leave most devices at zero."""
        return self.powers != 0

    @cached_property
    def _of_all(self) -> Tensor:
        return self.problem.predict(self.result.channels, self._present)
