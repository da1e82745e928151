"""``ResidualTerm`` with message passing, for narrowband pilots and antennas that are alike.

A frame stays in the cache from one FFT to the next, and the state is changed in place.
"""

import math

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.fused.grid import FusedGrid, pack, unpack
from unfolded_mm.estimators.fused.launch import HEAVY, LIGHT, Array, Frames, Real, helper, kernel, per_row
from unfolded_mm.estimators.fused.likelihood import linearise
from unfolded_mm.estimators.fused.maths import at_least, clamp, mean, sigmoid
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.unfolded.residual import LEAST_CHANGE, LEAST_MEASURED, LEAST_RENEWAL
from unfolded_mm.system.planes import take_rows

FRAME_VALUES = ("log_predicted", "log_measured", "observation_renewal", "residual_renewal")


class FusedResidual:
    """The data term of ``fused_iterates``, on numpy arrays.

    Attributes:
        echo, renewal: at each angle, [F, G]. The stack fills the first, and renews ``target`` by the second.
        measured: the noise in u, [F, 1, 1, G].
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.grid, FusedGrid)
        self.operator, self._grid, self._first = problem.pilots.operator, problem.grid, True
        self.target, self._observation = problem.zeros().numpy(), problem.observation.numpy().copy()
        (frames, _, symbols, _), angles = self._observation.shape, self._grid.size
        self.echo, self.renewal, self._power = np.zeros((3, frames, angles), f32)
        self.measured, self._noise = np.empty((frames, 1, 1, angles), f32), np.ones(frames, f32)
        self._last, self._cells = np.zeros((frames, 2, symbols, angles), f32), None
        if (cells := problem.cells) is not None:
            powers = per_row(cells.thermal, cells.thermal, 0 if cells.sign_power is None else cells.sign_power)
            self._cells = cells.centre.flatten(1).numpy(), cells.half_width.flatten(1).numpy(), powers

    def descent(self, y: Array, values: Array, relinearise: bool) -> Array:
        """The matched filter of the new residual, for a layer with the ``FRAME_VALUES`` [F, 4]."""
        grid = self._grid
        if self._first:
            residual, padded = torch.from_numpy(np.empty_like(self._last)), grid.packed(self._observation, grid.array)
        else:
            residual, padded = self.operator.apply(torch.from_numpy(y)), grid.padded(self._last)
            _pack_without_echo(residual, self.echo, self._last, grid.shape[-1], grid.unit, padded)
            padded = grid.forward(padded)
            if relinearise and self._cells is not None:
                state = values, self.echo, self.measured, self._observation, self._noise
                _relinearise(padded, grid.array[-1], grid.unit, grid.norm, *self._cells, *state)
            else:
                padded = grid.packed(self._observation - grid.unpacked(padded, grid.array), grid.array)
        state = self._noise, self._last, self._power, self.measured, self.renewal
        _renew(grid.backward(padded), grid.shape[-1], grid.norm, self._first, values, *state, residual)
        self._first = False
        return self.operator.adjoint(residual).numpy()

    def restrict(self, devices: Tensor) -> None:
        self.operator = self.operator.restrict(devices)
        self.target = take_rows(torch.from_numpy(self.target), devices).numpy()


@kernel(LIGHT)
def _pack_without_echo(
    frames: Frames, sent: Array, echo: Array, last: Array, columns: int, unit: float, padded: Array
) -> None:
    for f in range(*frames):
        for t in range(sent.shape[2]):
            for part in range(2):
                for g in range(sent.shape[3]):
                    sent[f, part, t, g] -= echo[f, g] * last[f, part, t, g]
            pack(sent[f], t, columns, f32(unit), padded[f])


@kernel(4 * HEAVY)
def _relinearise(
    frames: Frames,
    padded: Array,
    columns: int,
    unit: float,
    norm: float,
    centre: Array,
    half_width: Array,
    powers: Array,
    values: Array,
    echo: Array,
    measured: Array,
    observation: Array,
    noise: Array,
) -> None:
    """Renews the ``observation`` and its ``noise``. ``padded`` goes from the prediction to what that leaves."""
    planes, count = np.empty(observation.shape[1:], f32), centre.shape[1]
    prediction, linear = planes.reshape(count), np.empty(count, f32)
    for f in range(*frames):
        observed = observation[f].reshape(count)
        for t in range(planes.shape[1]):
            unpack(padded[f], t, columns, planes)
        variance = _variance(values[f], echo[f], measured[f, 0, 0], noise[f], norm)
        left = linearise(centre[f], half_width[f], powers[f, 0, 0], powers[f, 0, 1], prediction, variance, linear)
        renewal = sigmoid(values[f, 2])
        noise[f] += renewal * (left - noise[f])
        for i in range(count):
            observed[i] += renewal * (linear[i] - observed[i])
            prediction[i] = observed[i] - prediction[i]
        for t in range(planes.shape[1]):
            pack(planes, t, columns, f32(unit), padded[f])


@helper
def _variance(values: Array, echo: Array, measured: Array, noise: Real, norm: float) -> Real:
    predicted = 0.0
    for g in range(len(echo)):
        predicted += echo[g] * measured[g] * (norm / len(echo))
    return f32(math.exp(values[0]) * predicted + math.exp(values[1]) * max(mean(measured) * norm - noise, 0) + 1e-6)


@kernel(LIGHT)
def _renew(
    frames: Frames,
    padded: Array,
    columns: int,
    norm: float,
    first: bool,
    values: Array,
    noise: Array,
    last: Array,
    power: Array,
    measured: Array,
    renewal: Array,
    residual: Array,
) -> None:
    """Unpacks the new ``residual``, and mixes it into the ``last``."""
    _, _, symbols, angles = last.shape
    for f in range(*frames):
        cross, new = np.zeros(angles, f32), np.zeros(angles, f32)
        for t in range(symbols):
            unpack(padded[f], t, columns, residual[f])
            for part in range(2):
                for g in range(angles):
                    cross[g] += last[f, part, t, g] * residual[f, part, t, g]
                    new[g] += residual[f, part, t, g] * residual[f, part, t, g]
        most = sigmoid(values[f, 3])
        for g in range(angles):
            was, both, now = power[f, g], cross[g] / symbols, new[g] / symbols
            best = (was - both) / max(was + now - 2 * both, LEAST_CHANGE * was + 1e-20)
            renewal[f, g] = share = f32(1) if first else clamp(f32(best), LEAST_RENEWAL, 1) * most
            power[f, g] = (1 - share) ** 2 * was + share * (2 * (1 - share) * both + share * now)
            measured[f, 0, 0, g] = at_least(power[f, g], noise[f] * LEAST_MEASURED / norm)
        for part in range(2):
            for t in range(symbols):
                for g in range(angles):
                    last[f, part, t, g] += renewal[f, g] * (residual[f, part, t, g] - last[f, part, t, g])
