"""The unfolded stack: the MM layer a fixed number of times, with learned parameters."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.stack import MMStack
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.rules import problem_for, rule_of
from unfolded_mm.estimators.unfolded.schedule import Reader, Schedule
from unfolded_mm.estimators.working_set import RULED_OUT, Iterate, WorkingSet
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.denoising import KERNEL_WIDTHS, Known
from unfolded_mm.operations.smoothing import Kernels
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.site import Site

# Expected devices per pilot symbol, times the mean square of their powers over the mean power.
_ILL_CONDITIONED = 0.6


class UnfoldedMM(MMStack):
    """``unfolded`` or ``unfolded_plus``, as ``architecture`` says, at its initial values.

    Args:
        seed: of the initial weights. Torch's global generator is not used.
    """

    single = False
    site: Site | None = None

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

    @property
    def takes_site(self) -> bool:
        return self.architecture.general

    @classmethod
    def from_classic(cls, epsilon: float, a: float, b: float, iterations: int) -> "UnfoldedMM":
        """The stack, in float64, with the parameters that make it ``mm_paper``."""
        model = cls(Architecture(layers=iterations, per_device=False, prune=False)).double()
        logs = {"log_epsilon": math.log(epsilon), "log_a": math.log(a), "log_b": math.log(b)}
        for name, base in model.schedule.base.items():
            torch.nn.init.constant_(base, logs.get(name, 0.0))
        return model

    def problem(self, capture: Capture, pilots: Pilots) -> Problem:
        return problem_for(self.architecture, capture, pilots)

    def iterates(self, problem: Problem, repeats: int = 1) -> Iterator[Iterate]:
        """The state after each layer, with every layer but the first two and the last applied ``repeats`` times."""
        layers, snr, read = self.architecture.layers, problem.snr, Reader(self.schedule, problem)
        smoother = None if self.kernels is None else self.kernels(problem.grid, snr)
        step, unit, priors = rule_of(problem, self.architecture, read, smoother, self.denoiser)
        devices, llr, context = WorkingSet(problem, step, priors.restrict), torch.zeros_like(snr), read.rows
        x = previous = problem.zeros()

        if step.first_llr is not None and self.architecture.prune:
            devices.record(llr := step.first_llr)
            x, previous, snr, llr, context, unit = devices.rule_out(llr < RULED_OUT, x, x, snr, llr, context, unit)

        def known_at(layer: int) -> Known:
            return Known(layer, read(layer, context), snr, llr, context, devices.alive, priors.pooling(snr))

        needed = range(int(max(layers - priors.layers, 0)), layers)
        order = [index for index in needed for _ in range(repeats if 2 <= index < layers - 1 else 1)]
        slow = _ill_conditioned(problem) if self.architecture.extra_passes else None
        again = 2 * [*needed[layers // 2 :]] if slow is not None and slow.any() else []
        for count, layer in enumerate((*order, *again)):
            known = known_at(layer)
            y, scaling = priors.start(known, x, previous)
            length = unit * scaling
            step.prepare(layer, devices.alive)
            previous, (x, shrinkage) = x, self.layer(y, step, priors.at(known, x), length)
            step.feed_back(x, shrinkage, devices.mask(length), known.values)

            llr = shrinkage.llr
            if slow is not None and count >= len(order):
                x, llr = x.where(slow, previous), llr.where(slow, known.llr)
            devices.record(llr)
            silent = priors.silent(known, llr, step)
            x, previous, snr, llr, context, unit = devices.rule_out(silent, x, previous, snr, llr, context, unit)
            x, previous = devices.mask(x), devices.mask(previous)
            if layer + 1 == layers:
                devices.record(priors.verdict(known_at(self.schedule.rows - 1), x))
            yield devices.iterate(x, previous)


def _ill_conditioned(problem: Problem) -> Tensor:
    """The frames on which gradient steps converge slowly, bool [F, 1, 1, 1]."""
    powers = problem.snr.unflatten(2, (-1, problem.pilots.modes)).sum(3)
    spread = (powers / powers.mean(2, keepdim=True)).square().mean(2, keepdim=True)
    return problem.capture.activity_ratio * problem.snr.shape[2] / problem.pilots.length * spread > _ILL_CONDITIONED
