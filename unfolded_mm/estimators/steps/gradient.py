"""The paper's step: down the gradient of Bussgang's Gaussian likelihood."""

from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.system.operator import Operator, multiply
from unfolded_mm.system.planes import energy


class BussgangTerm(Step):
    """The paper's Gaussian likelihood, ||z - A x U^T||^2, with each antenna weighted by its noise.

    With equal weights a unitary U drops out once z is taken to the angular domain. Otherwise U is applied to the
    devices or to the pilot symbols, whichever are fewer.
    """

    def __init__(self, problem: Problem) -> None:
        self.operator, self._grid = problem.pilots.operator, problem.grid
        self._weights = problem.weights
        self._angular = self._grid.unitary and self._weights is None
        observation = problem.pilots.slots.from_samples(problem.observation)
        self._observation = self._grid.to_angles(observation) if self._angular else observation
        self._normal: tuple[Tensor, Tensor] | None = None

    @property
    def stiffness(self) -> Tensor | float:
        """The factor by which the weights can raise the curvature, [F, 1, 1, 1]."""
        return 1.0 if self._weights is None else self._weights.amax(-1, keepdim=True)

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The paper's f - Omega_2 y."""
        if self._normal is None and (gram := self.operator.cheap_gram()) is not None:
            self._normal = self.operator.adjoint(self._observation), gram
        if self._normal is None:
            prediction = self._from_angles(self.operator.apply(y))
            return self.operator.adjoint(self._to_angles(self._observation - prediction)), None
        matched, gram = self._normal
        return self._to_angles(matched - multiply(gram, self._from_angles(y))), None

    def restrict(self, devices: Tensor) -> None:
        super().restrict(devices)
        self._normal = None

    def _to_angles(self, planes: Tensor) -> Tensor:
        """From the domain that the observation is kept in."""
        if self._angular:
            return planes
        return self._grid.to_angles(planes if self._weights is None else planes * self._weights)

    def _from_angles(self, planes: Tensor) -> Tensor:
        return planes if self._angular else self._grid.to_antennas(planes)


def residual(problem: Problem, operator: Operator, x: Tensor) -> Tensor:
    """z - A x U^T over each antenna's noise, laid out like the observation."""
    prediction = problem.pilots.slots.to_samples(operator.apply(problem.grid.to_antennas(x)))
    return problem.weighted(problem.observation - prediction)


def misfit(problem: Problem, operator: Operator, x: Tensor) -> Tensor:
    """||z - A x U^T||^2, [F]: minus the log-likelihood, less its constant."""
    return energy(residual(problem, operator, x))
