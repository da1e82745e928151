"""How the search runs an estimator: a stack in two stages, and a user's own in the shapes that the user gave."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import nn

from unfolded_mm.estimators.base import Estimate, all_built_in, built_in, declares, joined
from unfolded_mm.estimators.contract import checked
from unfolded_mm.estimators.stack import Stack
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.system.capture import Capture


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs ``estimator`` on corrected forms of the capture ``given``.

    Attributes:
        default: builds ``unfolded_plus``, which the judge runs in place of any other estimator.
    """

    estimator: nn.Module
    given: Capture
    default: Callable[[], nn.Module]

    @cached_property
    def for_judge(self) -> "Runner":
        """A weak prior gains by false corrections, and a user's estimator must not be given shorter pilots."""
        if takes_any_shape(self.estimator) and declares(self.estimator, "takes_site"):
            return self
        with torch.device("cpu"):
            return replace(self, estimator=self.default().to(self.given.R.device))

    def draft(self, capture: Capture) -> Estimate:
        """Without a stack's covariance layers, which take most of its time and change nothing that the search needs."""
        return self._run(capture.updated(draft=self._refines(capture)))

    def finished(self, capture: Capture, draft: Estimate) -> Estimate:
        return self._run(capture.updated(start=draft)) if self._refines(capture) else draft

    def _refines(self, capture: Capture) -> bool:
        return type(self.estimator) is Guarded and self.estimator.network.refines(capture)

    def _run(self, capture: Capture) -> Estimate:
        parts = parts_for(self.estimator, capture, self.given)
        return joined([checked(self.estimator(part), part, self.estimator) for part in parts])


def takes_any_shape(estimator: nn.Module) -> bool:
    """The package's estimators do, and so does its stack around a user's prior, which sees neither D nor g."""
    return built_in(estimator) if isinstance(estimator, Stack) else all_built_in(estimator)


def parts_for(estimator: nn.Module, corrected: Capture, given: Capture) -> list[Capture]:
    """``corrected``, or its single frames if D or g has gained a frame axis that ``estimator`` must not see."""
    if takes_any_shape(estimator) or (corrected.D.ndim, corrected.g.ndim) == (given.D.ndim, given.g.ndim):
        return [corrected]
    first, frames = given[0], (corrected[frame] for frame in range(corrected.frames))
    return [each.updated(D=each.D.reshape_as(first.D), g=each.g.reshape_as(first.g)) for each in frames]
