"""A gradient step on the exact likelihood, which each layer linearises about its prediction."""

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.operations.values import Values

# Before this layer the prediction is too poor for the exact likelihood to improve on Bussgang's.
FIRST_EXACT_LAYER = 2


class RelinearisedTerm(Step):
    """The observation is renewed only in part, which damps oscillation at high SNR.

    Args:
        values: every layer's parameters, as a device of mean gain has them.
        exact: whether to linearise again at all. Without that, the observation stays Bussgang's.
    """

    def __init__(self, problem: Problem, values: Values, exact: bool = True) -> None:
        self.operator, self._problem, self._exact = problem.pilots.operator, problem, exact
        self._observation = problem.first_observation()
        self._noise = torch.ones_like(problem.thermal)  # of the observation
        self._at_zero = True
        if exact:
            self._renewal = values["observation_renewal"].sigmoid().unbind()
            self._of_predicted = values["log_predicted"].exp().unbind()

    def prepare(self, layer: int, alive: Tensor) -> None:
        self._layer = layer
        self._relinearise = self._exact and layer >= FIRST_EXACT_LAYER and self._problem.cells is not None

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.operator.adjoint(self._residual(y)), self._noise

    def _residual(self, y: Tensor) -> Tensor:
        """What ``y`` leaves of the observation, at each angle."""
        grid = self._problem.grid
        if self._at_zero:
            self._at_zero = False
            return grid.to_angles(self._observation)
        prediction = grid.to_antennas(self._prediction(y))
        if self._relinearise:
            observation, noise = self._problem.relinearised(prediction, self._variance())
            renewal = self._renewal[self._layer]
            self._observation = self._observation.lerp(observation, renewal)
            self._noise = self._noise.lerp(noise, renewal)
        return grid.to_angles(self._observation - prediction)

    def _prediction(self, y: Tensor) -> Tensor:
        return self.operator.apply(y)

    def _variance(self) -> Tensor:
        """Of the prediction's error."""
        return self._of_predicted[self._layer] * self._noise
