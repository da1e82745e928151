"""Algorithm 1's epsilon, a and b from the operating point. ``python -m benchmarks.tuning`` fits the constants.

In the units of ``Problem``, let s be a device's SNR after its matched filter, and c the pilots' crowding,
1 + (N - 1) / T for random ones. While all devices are judged silent, x is a ridge regression, in which

    |x|^2 / epsilon = epsilon |matched filter|^2 / (1 + epsilon c)^2

is all that the detector sees. It peaks at epsilon = 1 / c, and at high SNR needs to be no more than about 10.
At x = 0 each angle adds log(a epsilon / b) to the log ratio. That has to stay under a ceiling, at which noise alone
would pass for a device, and at low s / c only just under it. So the rule gives the margin below that ceiling.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import energy, per_frame

# The values of log(s / c) between which the rule is linear. Beyond them it is constant.
KNOTS = (-1.5, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 9.0)
# A row for each of ``features``. The columns add up to the logs of a factor on epsilon, of a, and of the margin.
WEIGHTS = (
    (-0.12, 1.10, -4.51),
    (0.06, 1.19, -5.38),
    (-0.09, 0.42, -2.92),
    (0.01, 0.03, -0.18),
    (0.18, 0.27, 0.88),
    (0.05, -0.10, 1.41),
    (0.05, -0.37, 1.89),
    (0.16, 0.05, 1.89),
    (-0.10, 0.02, 0.50),
    (0.19, 0.10, 0.38),
    (-0.26, -0.10, 0.38),
    (-0.55, 0.69, 0.20),
    (-0.16, 0.28, 0.13),
    (-0.38, -0.05, 0.43),
    (-0.03, -0.30, 0.01),
    (-0.04, 0.23, 0.29),
)
_ENOUGH = 10.0
# The iterations that the constants were fitted for.
_ITERATIONS = 200
# Beyond this margin b would overflow in single precision.
_WIDEST = 30.0


class Hyperparameters(NamedTuple):
    """In the paper's units, each [F, 1, N, 1]. Devices of equal received power share their values."""

    epsilon: Tensor
    a: Tensor
    b: Tensor


def tuned(problem: Problem) -> Hyperparameters:
    """The values for each frame and device, from the gains, the noise, the pilots and the frame's power."""
    point = features(problem)
    return hyperparameters(problem, point @ point.new_tensor(WEIGHTS))


@torch.no_grad()
def features(problem: Problem) -> Tensor:
    """The operating point, [F, 1, N, len(WEIGHTS)], held within the ranges that were fitted."""
    snr, crowding = _snr_and_crowding(problem)
    strength = (snr / crowding).log()
    knots = snr.new_tensor(KNOTS)
    ramps = ((strength - knots[:-1]) / knots.diff()).clamp(0, 1)
    hats = -torch.cat((torch.ones_like(snr), ramps, torch.zeros_like(snr)), dim=-1).diff()

    # The frame's power over the device's own. With equal gains it is the active devices per pilot symbol.
    power = energy(problem.weighted(problem.observation)) / math.prod(problem.observation.shape[2:])
    load = (per_frame(power) - 1) / problem.snr
    # J = lambda_max I leaves a weak device steps that are too short to arrive.
    reach = _ITERATIONS * problem.pilots.uniform_step[:, None, :, None]
    others = torch.cat(
        torch.broadcast_tensors(
            (crowding / 4).clamp(0.25, 4).log(),
            (load / 0.3).clamp(0.1, 10).log(),
            torch.full_like(snr, problem.capture.antennas / 128).clamp(1 / 8, 2).log(),
            (1 + 1 / reach.clamp_min(0.01)).log(),
        ),
        dim=-1,
    )
    strong = torch.sigmoid(2 * (strength - 2.5))
    return torch.cat((hats, others * (1 - strong), others * strong), dim=-1)


@torch.no_grad()
def hyperparameters(problem: Problem, logs: Tensor) -> Hyperparameters:
    """From ``logs`` [F, 1, N, 3]: those of a factor on epsilon, of a, and of the margin."""
    snr, crowding = _snr_and_crowding(problem)
    factor, a, margin = logs.exp().split(1, dim=-1)
    # Far under the noise, a variance near that of an active device would only gather noise.
    epsilon = (factor / (crowding + snr / _ENOUGH)).minimum(snr / 4)
    noise = epsilon / (1 + epsilon * crowding).square()
    ceiling = (1 + a) * torch.log1p(noise / a) - noise - problem.log_odds / problem.grid.size
    b = a * epsilon * (margin.clamp_max(_WIDEST) - ceiling).exp()
    return Hyperparameters(epsilon / problem.scale, a, b / problem.scale)


def _snr_and_crowding(problem: Problem) -> tuple[Tensor, Tensor]:
    """s at each angle of the grid, [F, 1, N, 1], and c, [F or 1, 1, 1, 1]."""
    capture = problem.capture
    crowding = 1 + problem.pilots.coherence * (capture.devices - 1) / capture.pilot_length
    return problem.snr * capture.antennas / problem.grid.size, per_frame(crowding)
