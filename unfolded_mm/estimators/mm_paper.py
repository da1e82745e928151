"""Algorithm 1 to the letter."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.errors import InputError, check_flag, check_integer, check_number
from unfolded_mm.estimators import tuning
from unfolded_mm.estimators.classic import ClassicMM
from unfolded_mm.estimators.priors.hierarchical import HierarchicalPrior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.gradient import BussgangTerm, misfit
from unfolded_mm.estimators.working_set import Iterate, WorkingSet
from unfolded_mm.limits import MAX_ITERATIONS


class PaperMM(ClassicMM):
    """``mm_paper``: x = 0 at the start, a fixed epsilon, and J = lambda_max I.

    It depends strongly on ``epsilon``, ``a`` and ``b``, which the paper does not give. With a tiny epsilon every
    device is judged silent at x = 0 and stays so.

    Args:
        epsilon, a, b: 0.03, 0.3 and 0.03 by default.
        tuned: choose all three for each frame, from what the capture states. See ``tuning``.
    """

    name, ofdm = "mm_paper", False
    centroids = adapts = single = False

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        a: float | None = None,
        b: float | None = None,
        tuned: bool = False,
        iterations: int = 200,
        tolerance: float = 1e-4,
        covariance: str = "diagonal",
        grid: str = "dft",
        oversampling: float = 1.0,
        compile: bool = False,
    ) -> None:
        super().__init__(tolerance, covariance, grid, oversampling, compile)
        check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        check_flag("tuned", tuned)
        given = {name: value for name, value in (("epsilon", epsilon), ("a", a), ("b", b)) if value is not None}
        for name, value in given.items():
            if tuned:
                raise InputError(f"{name} is given, but tuned=true chooses it: leave out one of the two")
            check_number(name, value, 1e-20, 1e10)
        self.epsilon, self.a, self.b = ({"epsilon": 0.03, "a": 0.3, "b": 0.03} | given).values()
        self.tuned, self.iterations = tuned, iterations

    def iterates(self, problem: Problem) -> Iterator[Iterate]:
        data, prior = BussgangTerm(problem), self._prior(problem)
        devices = WorkingSet(problem, data)
        step = problem.pilots.uniform_step[:, None, :, None] / data.stiffness
        x = problem.zeros()
        stopped = x.new_zeros(len(x), dtype=torch.bool)
        for index in range(self.iterations):
            update, shrinkage = self.layer(x, data, prior, step)
            previous, (x, stopped) = x, self.stop(x, update, stopped, problem.scale)
            last = index + 1 == self.iterations or bool(stopped.all())
            devices.record(prior.llr(x) if last else shrinkage.llr)
            yield devices.iterate(x, previous)
            if last:
                return

    def objective(self, iterate: Iterate) -> Tensor:
        """The MAP objective f(x) of each frame, less terms that do not depend on x."""
        return misfit(iterate.problem, iterate.operator, iterate.x) - self._prior(iterate.problem).log_density(
            iterate.x
        )

    def _prior(self, problem: Problem) -> HierarchicalPrior:
        scale = problem.scale
        epsilon, a, b = tuning.tuned(problem) if self.tuned else (self.epsilon, scale.new_tensor(self.a), self.b)
        return HierarchicalPrior(epsilon * scale, a, b * scale, problem.log_odds)
