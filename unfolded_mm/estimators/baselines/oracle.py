"""Bussgang LMMSE that is told the active set."""

from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate, Estimator
from unfolded_mm.estimators.baselines.linear import lmmse
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots

# Stands in for the infinite log ratio of certainty.
_CERTAIN = 100.0


class Oracle(Estimator):
    """A reference, not a bound: it takes the channels as i.i.d. and the quantisation error as Gaussian noise."""

    needs = ("s",)
    name, ofdm = "oracle", True

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        return lmmse(Problem.of(capture, pilots), true_llr(capture, self.name))


def true_llr(capture: Capture, name: str) -> Tensor:
    """The log ratios [F, N] of the reference ``name``, which is told the true activity."""
    if capture.s is None:
        raise InputError(f"s is missing, and {name} needs the true activity: add s, or choose another estimator")
    return _CERTAIN * (2 * capture.s.to(capture.R.real) - 1)
