"""Bussgang LMMSE that is told the active set."""

from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate, Estimator
from unfolded_mm.estimators.baselines.linear import lmmse, lmmse_by_block
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.wideband import WidebandPilots

# Stands in for the infinite log ratio of certainty.
_CERTAIN = 100.0


class Oracle(Estimator):
    """A reference, not a bound: it takes the channels as i.i.d. and the quantisation error as Gaussian noise."""

    needs = ("s",)
    name, ofdm = "oracle", True

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        if capture.s is None:
            raise InputError("s is missing, and oracle needs the true activity: add s, or choose another estimator")
        problem = Problem.of(capture, pilots)
        if isinstance(pilots, WidebandPilots):
            rows, which = lmmse_by_block(problem, pilots, capture.s)
            return problem.estimate(rows, certain(capture.s, problem), which)
        return problem.estimate(lmmse(problem, problem.snr[:, 0, :, 0] * capture.s), certain(capture.s, problem))


def certain(active: Tensor, problem: Problem) -> Tensor:
    return _CERTAIN * (2 * active.to(problem.snr) - 1)
