"""Approximate message passing: full steps, for pilots that are nearly i.i.d."""

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.relinearised import RelinearisedTerm
from unfolded_mm.operations.damping import Messages, damped
from unfolded_mm.operations.values import Values
from unfolded_mm.system.planes import take_rows

# With very short pilots the measured noise can fall far below the stated one by chance. It is held at this share.
_LEAST_MEASURED = 0.3
_MOST_ECHO = 1.5


class MessagePassing(RelinearisedTerm):
    """The noise in u is measured at each angle, so that an angle which few devices use is cleaned up early.

    The last residual's echo in the prediction (the Onsager term) is removed. That keeps the noise independent of the
    channel, and allows a step near 1 in place of 1 / lambda_max.
    """

    def __init__(self, problem: Problem, values: Values, exact: bool = True) -> None:
        super().__init__(problem, values, exact)
        self._most_renewed = values["residual_renewal"].sigmoid().unbind()
        if exact:
            self._of_measured = values["log_measured"].exp().unbind()
        self._messages: Messages | None = None
        self._measured, self._echo = self._noise, torch.zeros_like(self._noise)

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        most = self._most_renewed[self._layer]
        self._messages = messages = damped(self._messages, self._residual(y), y, self.operator, most)
        self._measured = messages.power.maximum(self._noise * (_LEAST_MEASURED / self._problem.grid.norm))
        return messages.target - y, self.operator.row_means(self._measured)

    def feed_back(self, x: Tensor, shrinkage: Shrinkage, length: Tensor, values: Values) -> None:
        assert shrinkage.slope is not None
        self._echo = self.operator.slot_sums(shrinkage.slope * (length * values["log_echo"].exp())).clamp_max(
            _MOST_ECHO
        )

    def row_noise(self) -> Tensor:
        return self.operator.row_means(self._measured.mean(-1, keepdim=True)) * self._problem.grid.norm

    def restrict(self, devices: Tensor) -> None:
        super().restrict(devices)
        assert self._messages is not None
        self._messages = self._messages._replace(target=take_rows(self._messages.target, devices))

    def _prediction(self, y: Tensor) -> Tensor:
        assert self._messages is not None
        return self.operator.apply(y).addcmul_(self._echo, self._messages.residual, value=-1)

    def _variance(self) -> Tensor:
        """A learned mix of what the slopes predict and what the residual showed."""
        measured = self._measured * self._problem.grid.norm
        predicted, shown = (self._echo * measured).mean(-1, True), (measured.mean(-1, True) - self._noise).relu_()
        return (self._of_predicted[self._layer] * predicted).addcmul_(self._of_measured[self._layer], shown).add_(1e-6)
