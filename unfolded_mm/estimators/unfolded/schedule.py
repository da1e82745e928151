"""Where an unfolded layer's parameters come from: a learned value per layer, adapted to the operating point."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.operations.linear import Linear
from unfolded_mm.operations.values import Values
from unfolded_mm.system.planes import per_frame

_FEATURES = 14
_MOST_VALUE = 40.0
# The group that each parameter is frozen and tied with. Positive parameters are stored as logarithms.
GROUP_OF = {
    "log_epsilon": "epsilon",
    "log_a": "a",
    "log_b": "b",
    "log_sharpness": "a",
    "log_temperature": "threshold",
    "bias": "threshold",
    "bias_per_angle": "threshold",
    "log_step": "step",
    "momentum": "momentum",
    "log_echo": "momentum",
    "residual_renewal": "momentum",
    "observation_renewal": "variance",
    "log_predicted": "variance",
    "log_measured": "variance",
}


def initial_values(architecture: Architecture) -> dict[str, tuple[float, float]]:
    """The parameters that ``architecture`` has, each with its starting value in the first and in the last layer."""
    log = math.log
    values = {
        "log_epsilon": (log(3.0), log(0.1)),
        "log_a": (log(0.3), log(0.3)),
        "log_b": (log(1.0), log(0.1)),
        # At 1 the sigmoid of a sum over M angles is saturated, and passes no gradient.
        "log_temperature": (log(0.02), log(0.02)),
        "bias": (2.0, 2.0),
        "bias_per_angle": (2.0, 1.0),
        "log_step": (log(0.4), log(0.4)),
    }
    if architecture.message_passing:
        values |= {
            "log_epsilon": (log(0.1), log(0.1)),
            "log_a": (log(8.0), log(8.0)),
            "log_b": (log(0.1), log(0.1)),
            "log_sharpness": (log(1.6), log(1.6)),
            "log_temperature": (log(0.2), log(0.5)),
            "bias": (0.0, 0.0),
            "bias_per_angle": (0.0, 0.0),
            "log_step": (log(0.95), log(0.95)),
            "log_echo": (0.0, 0.0),
            "residual_renewal": (3.5, 2.5),
        }
    if architecture.momentum:
        values["momentum"] = (0.0, -0.1) if architecture.message_passing else (0.3, 0.3)
    if architecture.exact_likelihood:
        values["observation_renewal"] = (1.5, 0.5)
        values["log_predicted"] = (0.0, -0.1) if architecture.message_passing else (0.0, log(0.3))
        if architecture.message_passing:
            values["log_measured"] = (log(0.3), log(0.3))
    return values


class Schedule(nn.Module):
    """parameter[layer, device] = base[layer] + slope[layer] . context(operating point, device).

    Attributes:
        base: each parameter's value per layer. A tied one has a single value.
        slope: its dependence on the context.
    """

    def __init__(self, architecture: Architecture, generator: torch.Generator) -> None:
        super().__init__()
        # The paper's detector judges the final x, so it takes one more set of parameters.
        self.rows = architecture.layers + (not architecture.message_passing)
        width = architecture.width
        self.context_width = _FEATURES + width if width else 0
        self.network = None
        if width:
            first, second = Linear(_FEATURES, width, generator), Linear(width, width, generator)
            self.network = nn.Sequential(first, nn.SiLU(), second, nn.SiLU())
        self.base, self.slope = nn.ParameterDict(), nn.ParameterDict()
        for name, (start, end) in initial_values(architecture).items():
            tied = GROUP_OF[name] in architecture.tied
            self.base[name] = torch.tensor([(start + end) / 2]) if tied else torch.linspace(start, end, self.rows)
            self.slope[name] = torch.zeros(len(self.base[name]), self.context_width)

    def freeze(self, groups: Sequence[str]) -> None:
        """Stop training ``groups``. The shared context stops too if a frozen group already depends on it."""
        for name in self.base:
            if GROUP_OF[name] in groups:
                self.base[name].requires_grad_(False)
                self.slope[name].requires_grad_(False)
                if self.network is not None and self.slope[name].any():
                    self.network.requires_grad_(False)


class Reader:
    """A ``Schedule`` at the operating point of one problem.

    Attributes:
        rows, typical: the context of each row, and of a row of mean gain.
    """

    def __init__(self, schedule: Schedule, problem: Problem) -> None:
        self._network, self._problem = schedule.network, problem
        self._names = names = list(schedule.base)
        bases = torch.stack([schedule.base[name].expand(schedule.rows) for name in names], dim=1)
        # Adam moves every slope at the same pace as a base, and there are many, so they are scaled down.
        slopes = 0.25 * torch.stack([schedule.slope[name].expand(schedule.rows, -1) for name in names], dim=1)
        self._bases, self._slopes = bases[..., None].to(problem.snr), slopes.to(problem.snr)
        context = self.context(torch.cat((problem.snr, problem.snr.mean(2, keepdim=True)), dim=2))
        self.rows, self.typical = context[:, :, :-1].contiguous(), context[:, :, -1:]

    def context(self, snr: Tensor) -> Tensor:
        """[F, 1, K, C], for rows whose matched filters have ``snr`` [F, 1, K, 1]."""
        if self._network is None:
            return snr[..., :0]
        features = _features(self._problem, snr)
        return torch.cat((features, self._network(features)), dim=-1)

    def __call__(self, layer: int | slice, context: Tensor) -> Values:
        """The parameters of a ``layer``. Those of a slice of layers have that axis first."""
        table = (
            (self._slopes[layer] @ context.flatten(0, 2).T).add_(self._bases[layer]).clamp(-_MOST_VALUE, _MOST_VALUE)
        )
        table = table if isinstance(layer, int) else table.transpose(0, 1)
        return dict(zip(self._names, table.view(*table.shape[:-1], *context.shape[:3], 1), strict=True))

    def in_use(self, architecture: Architecture) -> dict[str, Tensor]:
        """For ``UnfoldedMM.layer_values``: each layer's parameters for a device of mean gain, in natural units."""
        values, problem = self(slice(architecture.layers), self.typical), self._problem
        raw = {name: value.flatten(1)[:, 0] for name, value in values.items()}
        used = {name.removeprefix("log_"): value.exp() for name, value in raw.items() if name.startswith("log_")}
        used["threshold"] = -raw["bias"] - problem.log_odds
        used |= (
            {"momentum": raw["momentum"].tanh() * (torch.arange(architecture.layers) > 0)} if "momentum" in raw else {}
        )
        if not architecture.message_passing:
            snr, per_angle = problem.snr[0].mean(), used["temperature"] * raw["bias_per_angle"]
            used["threshold"] = used["threshold"] - problem.grid.size * per_angle
            units: tuple[Tensor | int, ...] = (
                (1, snr.sqrt(), problem.pilots.curvature[0].sqrt()) if architecture.per_device else (snr, snr, 1)
            )
            used |= {name: used[name] * unit for name, unit in zip(("epsilon", "b", "step"), units, strict=True)}
        return used


def _features(problem: Problem, snr: Tensor) -> Tensor:
    """The operating point as each device sees it. Clamping to the trained ranges keeps extrapolation tame."""
    capture, pilots = problem.capture, problem.pilots
    mean, rows = problem.snr.mean(2, keepdim=True), capture.activity_ratio * problem.snr.shape[2]
    length = pilots.length
    expected = rows / problem.observation.shape[2] * mean + problem.thermal

    features = (
        (snr, 1e-3, 3e5),
        (snr, 0.3, 300),
        (snr / mean, 1e-3, 1e2),
        ((problem.snr / mean).square().mean(2, keepdim=True), 1, 100),
        (problem.thermal, 1e-3, 1),
        (problem.input_power, 1, 1e4),
        (problem.input_power / expected, 0.2, 5),
        (length, 16, 200),
        (capture.antennas, 16, 256),
        (capture.activity_ratio, 0.02, 0.2),
        (rows / length, 0.02, 8),
        (per_frame(pilots.curvature), 1, 100),
        (0.2 + per_frame(pilots.coherence), 0.2, 1.5),
        (min(capture.array), 1, 4),
    )
    values = (torch.as_tensor(value, dtype=snr.dtype, device=snr.device) for value, _, _ in features)
    logs = torch.cat(torch.broadcast_tensors(*values), dim=-1).clamp_min(1e-30).log()
    # Each logarithm is mapped from its [low, high] to [-1.5, 1.5].
    low, high = snr.new_tensor([(math.log(low), math.log(high)) for _, low, high in features]).unbind(1)
    return ((logs - low) * (3 / (high - low)) - 1.5).clamp(-1.5, 1.5)
