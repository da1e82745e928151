"""The unfolded stack: the MM layer a fixed number of times, with learned parameters."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.stack import MMStack
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.rules import rule_of
from unfolded_mm.estimators.unfolded.schedule import Reader, Schedule
from unfolded_mm.estimators.working_set import Iterate, WorkingSet
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.denoising import KERNEL_WIDTHS, Known
from unfolded_mm.operations.grid import make_grid
from unfolded_mm.operations.smoothing import Kernels
from unfolded_mm.operations.values import Values
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.linearisation import MOST_WEIGHT
from unfolded_mm.system.operator import Pilots

# A learned gradient step leaves little room for an antenna to count for more than the others.
_MOST_GRADIENT_WEIGHT = 1.2


class UnfoldedMM(MMStack):
    """``unfolded`` or ``unfolded_plus``, as ``architecture`` says, at its initial values.

    Args:
        seed: of the initial weights. Torch's global generator is not used.
    """

    single = False

    def __init__(self, architecture: Architecture | None = None, *, seed: int = 0, compile: bool = False) -> None:
        super().__init__(compile)
        self.architecture = architecture = architecture or Architecture()
        generator = torch.Generator(torch.get_default_device()).manual_seed(seed)
        self.schedule = Schedule(architecture, generator)
        self.kernels = self.denoiser = None
        if architecture.denoiser:
            self.denoiser = Denoiser(architecture.layers, self.schedule.context_width, architecture.denoiser, generator)
        if architecture.coupling:
            self.kernels = Kernels(KERNEL_WIDTHS if architecture.denoiser else KERNEL_WIDTHS[:1])

    @classmethod
    def from_classic(cls, epsilon: float, a: float, b: float, iterations: int) -> "UnfoldedMM":
        """The stack, in float64, with the parameters that make it ``mm_paper``."""
        model = cls(Architecture(layers=iterations, per_device=False, prune=False)).double()
        logs = {"log_epsilon": math.log(epsilon), "log_a": math.log(a), "log_b": math.log(b)}
        for name, base in model.schedule.base.items():
            torch.nn.init.constant_(base, logs.get(name, 0.0))
        return model

    def problem(self, capture: Capture, pilots: Pilots) -> Problem:
        grid = make_grid(capture.array, "dft", self.architecture.oversampling)
        most_weight = MOST_WEIGHT if self.architecture.message_passing else _MOST_GRADIENT_WEIGHT
        return Problem.of(capture, pilots, grid, centroids=self.architecture.per_device, most_weight=most_weight)

    def iterates(self, problem: Problem, repeats: int = 1) -> Iterator[Iterate]:
        """The state after each layer, with every layer but the first two and the last applied ``repeats`` times."""
        layers, snr, read = self.architecture.layers, problem.snr, Reader(self.schedule, problem)
        smoother = None if self.kernels is None else self.kernels(problem.grid, snr)
        step, unit, priors = rule_of(problem, self.architecture, read, smoother, self.denoiser)
        devices, llr, context = WorkingSet(problem, step), torch.zeros_like(snr), read.rows
        x = previous = problem.zeros()

        def known_at(layer: int) -> Known:
            return Known(layer, read(layer, context), snr, llr, context, devices.alive, priors.pooling(snr))

        for layer in (index for index in range(layers) for _ in range(repeats if 2 <= index < layers - 1 else 1)):
            known = known_at(layer)
            y = _extrapolated(x, previous, known.values) if layer else x
            # One length for each device. A weak one is given a long step, which its faint modes together cannot take.
            length = unit * known.pooling.mean(known.values["log_step"]).exp()
            step.prepare(layer)
            previous, (x, shrinkage) = x, self.layer(y, step, priors.at(known, x), length)
            step.feed_back(shrinkage, devices.mask(length), known.values)

            devices.record(llr := shrinkage.llr)
            silent = priors.silent(known, llr, step)
            x, previous, snr, llr, context, unit = devices.rule_out(silent, x, previous, snr, llr, context, unit)
            x, previous = devices.mask(x), devices.mask(previous)
            if layer + 1 == layers:
                devices.record(priors.verdict(known_at(self.schedule.rows - 1), x))
            yield devices.iterate(x, previous)


def _extrapolated(x: Tensor, previous: Tensor, values: Values) -> Tensor:
    return torch.addcmul(x, values["momentum"].tanh(), x - previous) if "momentum" in values else x
