"""One stage of the search for impairments."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.checking.residual import Residual
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture


class _Found(NamedTuple):
    corrections: Corrections
    capture: Capture
    result: Estimate


class Found(_Found):
    """The corrections, the capture that states them, and the estimator's result on that."""

    @cached_property
    def residual(self) -> Residual:
        return Residual(self.capture, self.result)

    @property
    def redone(self) -> Tensor:
        """The frames on which the estimator failed, bool [F]."""
        return torch.zeros_like(self.result.active[:, 0]) if self.result.redone is None else self.result.redone

    @property
    def failures(self) -> int:
        return int(self.redone.sum())
