"""The unfolded stack: the MM layer a fixed number of times, with learned parameters."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.stack import MMStack
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.coupling import Kernels
from unfolded_mm.estimators.unfolded.denoiser import KERNEL_WIDTHS, Denoiser
from unfolded_mm.estimators.unfolded.rules import Rows, Values, rule_of
from unfolded_mm.estimators.unfolded.schedule import Schedule
from unfolded_mm.estimators.working_set import Iterate, WorkingSet
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.grid import make_grid
from unfolded_mm.system.operator import Pilots


class UnfoldedMM(MMStack):
    """``unfolded`` or ``unfolded_plus``, as ``architecture`` says, at its initial values.

    Args:
        seed: of the initial weights. Torch's global generator is left as it was.
    """

    def __init__(self, architecture: Architecture | None = None, *, seed: int = 0, compile: bool = False) -> None:
        super().__init__(compile)
        self.architecture = architecture = architecture or Architecture()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.schedule = Schedule(architecture)
            self.kernels = self.denoiser = None
            if architecture.denoiser:
                self.denoiser = Denoiser(architecture.layers, self.schedule.context_width, architecture.denoiser)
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
        most_weight = rule_of(self.architecture).most_weight
        return Problem.of(capture, pilots, grid, centroids=self.architecture.per_device, most_weight=most_weight)

    def iterates(self, problem: Problem, repeats: int = 1) -> Iterator[Iterate]:
        """The state after each layer, with every layer but the first two and the last applied ``repeats`` times."""
        architecture, read = self.architecture, self.schedule.reader(problem.snr)
        context, frame_context = self.schedule.context(problem)
        smoother = None if self.kernels is None else self.kernels(problem.grid, problem.snr)
        describe = partial(self.schedule.describe, problem)
        rule = rule_of(architecture)(problem, architecture, read, describe, frame_context, smoother, self.denoiser)
        devices = WorkingSet(problem, rule.data)
        rows = Rows(problem.snr, torch.zeros_like(problem.snr), rule.unit_step(), context)
        x = previous = problem.zeros()

        for index in layer_order(architecture.layers, repeats):
            values = read(index, rows.context)
            y = _extrapolated(x, previous, values) if index else x
            step = rule.step(values, rows)
            rule.prepare(index, x, rows)
            previous, (x, shrinkage) = x, self.layer(y, rule.data, rule.prior(index, values, rows), step)
            rule.feed_back(shrinkage, devices.mask(step), values)

            rows = rows._replace(llr=shrinkage.llr)
            devices.record(rows.llr)
            x, previous, *kept = devices.rule_out(rule.silent(index, rows), x, previous, *rows)
            x, previous, rows = devices.mask(x), devices.mask(previous), Rows(*kept)
            if index + 1 == architecture.layers:
                devices.record(rule.verdict(x, rows))
            yield devices.iterate(x, previous)


def layer_order(layers: int, repeats: int) -> list[int]:
    return [index for index in range(layers) for _ in range(repeats if 2 <= index < layers - 1 else 1)]


def _extrapolated(x: Tensor, previous: Tensor, values: Values) -> Tensor:
    return torch.addcmul(x, values["momentum"].tanh(), x - previous) if "momentum" in values else x
