"""``ResidualTerm`` with message passing, for narrowband pilots and antennas that are alike.

A frame stays in the cache from one FFT to the next, and the state is changed in place.
"""

import math
from functools import cached_property

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.fused.grid import FusedGrid, pack, unpack
from unfolded_mm.estimators.fused.launch import HEAVY, LIGHT, Array, Frames, Real, helper, kernel, per_row
from unfolded_mm.estimators.fused.likelihood import linearise
from unfolded_mm.estimators.fused.maths import at_least, clamp, mean, sigmoid
from unfolded_mm.estimators.unfolded.residual import LEAST_CHANGE, LEAST_MEASURED, LEAST_RENEWAL, ResidualTerm
from unfolded_mm.estimators.unfolded.schedule import Values

_EXACT_VALUES = ("log_predicted", "log_measured", "observation_renewal")


class FusedResidualTerm(ResidualTerm):
    def prepare(self, values: Values, relinearise: bool) -> None:
        self._values, self._exact = values, relinearise and self._problem.cells is not None

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        grid, last = self._problem.grid, self._residual
        assert isinstance(grid, FusedGrid)
        if last is None:
            self._observation = self._observation.clone(memory_format=torch.contiguous_format)
            return super().descent(y)
        residual, renewal = self.operator.apply(y), np.empty((len(y), grid.size), f32)
        _pack_without_echo(residual, self._echo, last, grid.shape[-1], grid.unit, padded := grid.padded(last))
        padded = grid.forward(padded)
        if self._exact:
            state = self._values.pick(_EXACT_VALUES), self._echo, self._measured, self._observation, self._noise
            _relinearise(padded, grid.array[-1], grid.unit, grid.norm, *self._cells, *state)
        else:
            padded = grid.packed(self._observation - grid.unpacked(padded, grid.array), grid.array)
        state = self._values.pick(("residual_renewal",)), self._noise, last, self._power, self._measured
        _renew(grid.backward(padded), grid.shape[-1], grid.norm, *state, residual, renewal)
        _renew_target(descent := self.operator.adjoint(residual), y, renewal, self._target)
        return descent, self._measured

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        cells = self._problem.cells
        assert cells is not None
        powers = per_row(cells.thermal, cells.thermal, 0 if cells.sign_power is None else cells.sign_power)
        return cells.centre.flatten(1).numpy(), cells.half_width.flatten(1).numpy(), powers


@kernel(LIGHT)
def _pack_without_echo(
    frames: Frames, sent: Array, echo: Array, last: Array, columns: int, unit: float, padded: Array
) -> None:
    for f in range(*frames):
        for t in range(sent.shape[2]):
            for part in range(2):
                for g in range(sent.shape[3]):
                    sent[f, part, t, g] -= echo[f, 0, 0, g] * last[f, part, t, g]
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
        at, observed = (f, 0, 0, 0), observation[f].reshape(count)
        for t in range(planes.shape[1]):
            unpack(padded[f], t, columns, planes)
        variance = _variance(values[f, 0], echo[f, 0, 0], measured[f, 0, 0], noise[at], norm)
        left = linearise(centre[f], half_width[f], powers[f, 0, 0], powers[f, 0, 1], prediction, variance, linear)
        renewal = sigmoid(values[f, 0, 2])
        noise[at] += renewal * (left - noise[at])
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
    values: Array,
    noise: Array,
    last: Array,
    power: Array,
    measured: Array,
    residual: Array,
    renewal: Array,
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
        most = sigmoid(values[f, 0, 0])
        for g in range(angles):
            was, both, now = power[f, 0, 0, g], cross[g] / symbols, new[g] / symbols
            best = (was - both) / max(was + now - 2 * both, LEAST_CHANGE * was + 1e-20)
            renewal[f, g] = share = clamp(f32(best), LEAST_RENEWAL, 1) * most
            power[f, 0, 0, g] = (1 - share) ** 2 * was + share * (2 * (1 - share) * both + share * now)
            measured[f, 0, 0, g] = at_least(power[f, 0, 0, g], noise[f, 0, 0, 0] * LEAST_MEASURED / norm)
        for part in range(2):
            for t in range(symbols):
                for g in range(angles):
                    last[f, part, t, g] += renewal[f, g] * (residual[f, part, t, g] - last[f, part, t, g])


@kernel(LIGHT)
def _renew_target(frames: Frames, descent: Array, y: Array, renewal: Array, target: Array) -> None:
    """``descent`` then leads to the renewed ``target``."""
    for f in range(*frames):
        for part in range(2):
            for k in range(y.shape[2]):
                for g in range(y.shape[3]):
                    at = f, part, k, g
                    target[at] += renewal[f, g] * (y[at] + descent[at] - target[at])
                    descent[at] = target[at] - y[at]
