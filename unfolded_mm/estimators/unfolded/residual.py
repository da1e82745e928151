"""The data term of ``unfolded_plus``: the exact quantiser likelihood, and message passing."""

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import take_rows

# Of a renewal's share, of the change in the residual over its power, and of a measured noise over the stated one.
LEAST_RENEWAL, LEAST_CHANGE, LEAST_MEASURED = 0.4, 1e-3, 0.3
MOST_ECHO = 1.5


class ResidualTerm:
    """A likelihood that remembers its last residual.

    With message passing, the noise in u is measured at each angle, so that an angle which few devices use is
    cleaned up early. The last residual's echo in the prediction (the Onsager term) is removed, which keeps that
    noise independent of the channel and allows a step near 1 in place of 1 / lambda_max.
    Observation and residual are each renewed only in part, which damps oscillation at high SNR.
    """

    def __init__(self, problem: Problem, message_passing: bool) -> None:
        self.operator = problem.pilots.operator
        self._problem, self._message_passing = problem, message_passing
        trust = problem.trust(problem.input_power - problem.thermal)
        observation = problem.observation if trust is None else problem.observation * trust
        self._observation = problem.pilots.slots.from_samples(observation)
        self._noise = torch.ones_like(problem.thermal)  # of the observation
        self._residual: Tensor | None = None
        self._target: Tensor | None = None  # y plus the residual's matched filter
        self._power = self._measured = self._noise  # of the residual at each angle, as it is and as it is used
        self._echo = torch.zeros_like(self._noise)
        self._variance: Tensor | None = None
        self._values: dict[str, Tensor] = {}

    def expect_echo(self, slope: Tensor) -> None:
        """Note ``slope`` [F, 1, K, G], how strongly each entry of the new x followed the residual."""
        self._echo = self.operator.slot_sums(slope).clamp_max(MOST_ECHO)

    def row_noise(self) -> Tensor:
        """The measured noise of each row's last matched filter, per antenna, [F, 1, K or 1, 1]."""
        return self.operator.row_means(self._measured.mean(-1, keepdim=True)) * self._problem.grid.norm

    def prepare(self, values: dict[str, Tensor], relinearise: bool) -> None:
        """Take the next layer's parameters, [F, 1, 1, 1] each.

        To ``relinearise`` the quantiser about the prediction takes the prediction's variance. That is a learned
        mix of what the slopes predict and what the residual showed.
        """
        self._values, self._variance = values, None
        if not relinearise or self._problem.cells is None:
            return
        if not self._message_passing:
            self._variance = values["log_predicted"].exp() * self._noise
            return
        norm = self._problem.grid.norm
        predicted = (self._echo * self._measured).mean(-1, keepdim=True) * norm
        measured = (self._measured.mean(-1, keepdim=True) * norm - self._noise).relu()
        self._variance = values["log_predicted"].exp() * predicted + values["log_measured"].exp() * measured + 1e-6

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        grid = self._problem.grid
        if self._residual is None:  # the first layer, where y = 0
            residual = grid.to_angles(self._observation)
        else:
            prediction = grid.to_antennas(self.operator.apply(y).addcmul_(self._echo, self._residual, value=-1))
            if self._variance is not None and self._problem.cells is not None:
                observation, noise = self._problem.relinearised(prediction, self._variance)
                renewal = self._values["observation_renewal"].sigmoid()
                self._observation = self._observation.lerp(observation, renewal)
                self._noise = self._noise.lerp(noise, renewal)
            residual = grid.to_angles(self._observation - prediction)
        descent = self.operator.adjoint(residual)
        if not self._message_passing:
            self._residual = residual
            return descent, self._noise

        target, measured = y + descent, self._per_angle(residual, residual)
        if self._residual is not None and self._target is not None:
            # The mix of the old and the new residual with the least power. It is the new one unless they oscillate.
            old, cross = self._power, self._per_angle(self._residual, residual)
            was, both, now = (value.mean(2, keepdim=True) for value in (old, cross, measured))
            best = (was - both) / (was + now - 2 * both).maximum(LEAST_CHANGE * was + 1e-20)
            renewal = best.clamp(LEAST_RENEWAL, 1) * self._values["residual_renewal"].sigmoid()
            residual, target = self._residual.lerp(residual, renewal), self._target.lerp(target, renewal)
            measured = (1 - renewal).square() * old + renewal * (2 * (1 - renewal) * cross + renewal * measured)
        self._residual, self._target, self._power = residual, target, measured
        # With very short pilots the measurement can fall far below the noise by chance.
        self._measured = measured.maximum(self._noise * (LEAST_MEASURED / grid.norm))
        return target - y, self.operator.row_means(self._measured)

    def restrict(self, devices: Tensor) -> None:
        self.operator = self.operator.restrict(devices)
        self._target = None if self._target is None else take_rows(self._target, devices)

    def _per_angle(self, first: Tensor, second: Tensor) -> Tensor:
        """The mean of Re(first conj(second)) over the slots that are alike, [F, 1, slots or 1, G]."""
        return self.operator.pooled(first * second)
