"""The unfolded stack: the MM layer a fixed number of times, with learned parameters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate, pilots_of, standard
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.stack import MMStack
from unfolded_mm.estimators.steps.exact import ExactStep, Shares
from unfolded_mm.estimators.unfolded import rules
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.covariance_layers import CovarianceLayers, shipped_layers
from unfolded_mm.estimators.unfolded.schedule import Reader, Schedule
from unfolded_mm.estimators.working_set import Iterate, WorkingSet
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.denoising import KERNEL_WIDTHS, Known
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.smoothing import Kernels
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.site import Site

# Where the damping of a user's prior starts.
_DAMPING = 0.7
# A larger rectangle gets no covariance layers, whose time grows as the cube of its antennas.
_LARGEST_RECTANGLE = 256


class UnfoldedMM(MMStack):
    """A stack of layers, each a step on the data and then a prior, at its initial weights.

    Args:
        architecture: which of the package's steps and priors it has. The default is ``unfolded``.
        prior: a module of your own in place of them, with ``forward(u, noise)`` giving ``x, llr``. It follows the exact
            step, whose damping is learned with it. Of ``architecture``, only ``layers`` and ``prune`` then count.
        seed: of the initial weights. Torch's global generator is not used.
    """

    single = False
    site: Site | None = None

    def __init__(
        self,
        architecture: Architecture | None = None,
        *,
        prior: nn.Module | None = None,
        seed: int = 0,
        compile: bool = False,
    ) -> None:
        super().__init__(compile)
        self.architecture = architecture = architecture or Architecture()
        self.prior, self.step = prior, None
        self.schedule = self.kernels = self.denoiser = self.covariance = None
        if prior is not None:
            if not isinstance(prior, nn.Module):
                raise InputError(f"prior is {prior!r}: give an instance of a torch.nn.Module")
            layers, prune = architecture.layers, architecture.prune
            self.architecture = Architecture(layers=layers, prune=prune, exact_likelihood=True, message_passing=True)
            self.step = ExactStep(layers, _DAMPING)
            return
        generator = torch.Generator(torch.get_default_device()).manual_seed(seed)
        self.schedule = Schedule(architecture, generator)
        if architecture.denoiser:
            self.denoiser = Denoiser(architecture.layers, self.schedule.context_width, architecture.denoiser, generator)
        if architecture.coupling:
            self.kernels = Kernels(KERNEL_WIDTHS if architecture.denoiser else KERNEL_WIDTHS[:1])
        if architecture.covariance_layers:
            self.covariance = CovarianceLayers(seed)

    @property
    def takes_site(self) -> bool:
        return self.architecture.general

    @classmethod
    def from_classic(cls, epsilon: float, a: float, b: float, iterations: int) -> "UnfoldedMM":
        """The stack, in float64, with the parameters that make it ``mm_paper``."""
        model = cls(Architecture(layers=iterations, per_device=False, prune=False)).double()
        logs = {"log_epsilon": math.log(epsilon), "log_a": math.log(a), "log_b": math.log(b)}
        assert model.schedule is not None
        for name, base in model.schedule.base.items():
            torch.nn.init.constant_(base, logs.get(name, 0.0))
        return model

    def freeze(self, groups: Sequence[str]) -> None:
        """Stop training those of ``GROUPS``."""
        if self.schedule is not None:
            self.schedule.freeze(groups)
        if self.step is not None and "step" in groups:
            self.step.requires_grad_(False)

    def problem(self, capture: Capture, pilots: Pilots) -> Problem:
        return rules.problem_for(
            self.architecture, capture if self.prior is None else capture.updated(site=None), pilots
        )

    def iterates(self, problem: Problem, repeats: int = 1) -> Iterator[Iterate]:
        """The state after each layer: those of ``detecting``, and then those of ``refining``."""
        for last in self.detecting(problem, repeats):
            yield last
        if self.refines(problem.capture):
            yield from self.refining(problem, last.estimate())

    def detecting(self, problem: Problem, repeats: int = 1) -> Iterator[Iterate]:
        """The layers that start from nothing, with all but the first two and the last applied ``repeats`` times."""
        return self._run(problem, self._rule(problem), repeats)

    def refines(self, capture: Capture) -> bool:
        """Whether covariance layers follow. A site has its own prior. A stated array and a memory start with this."""
        affordable = min(capture.array) == 1 or capture.antennas <= _LARGEST_RECTANGLE
        plain = capture.on_lattice and capture.site is None and not rules.recalls(self.architecture, capture)
        return self.architecture.covariance_layers > 0 and affordable and plain

    def refining(self, problem: Problem, start: Estimate) -> Iterator[Iterate]:
        """The covariance layers, on the devices that ``start`` has detected."""
        problem = replace(problem, grid=FourierGrid(problem.capture.array))
        layers = self.covariance or shipped_layers()
        return self._run(problem, rules.refining_rule(problem, self.architecture, layers, start))

    @torch.no_grad()
    def layer_values(self, capture: Capture) -> dict[str, Tensor]:
        """What each layer uses for a device of mean gain in the first frame of ``capture``, as tensors [layers].

        epsilon and b are in units of the matched filter's noise, ``step`` is a factor on the majoriser's 1 / lambda_max
        or on the step of message passing, and ``threshold`` is what the weighted evidence has to exceed.
        """
        capture = standard(self, capture[:1]).capture
        problem = self.problem(capture, pilots_of(capture))
        if self.schedule is None:
            assert self.step is not None
            return {name: self.step.logits[:, Shares._fields.index(name)].sigmoid() for name in Shares._fields[:2]}
        return Reader(self.schedule, problem).in_use(self.architecture)

    def _rule(self, problem: Problem) -> rules.Rule:
        architecture, capture = self.architecture, problem.capture
        if self.prior is not None and self.step is not None:
            return rules.module_rule(problem, architecture, self.step, self.prior)
        if rules.recalls(architecture, capture):
            return rules.memory_rule(problem, architecture, self.covariance or shipped_layers())
        if architecture.message_passing and capture.site is not None:
            return rules.site_rule(problem, architecture, capture.site)
        if architecture.message_passing and not capture.on_lattice:
            layers = self.covariance or shipped_layers()
            return rules.module_rule(problem, architecture, layers.alone, layers.prior)
        assert self.schedule is not None
        smoother = None if self.kernels is None else self.kernels(problem.grid, problem.snr)
        return rules.scheduled_rule(problem, architecture, Reader(self.schedule, problem), smoother, self.denoiser)

    def _run(self, problem: Problem, rule: rules.Rule, repeats: int = 1) -> Iterator[Iterate]:
        step, priors, layers, snr = rule.step, rule.priors, rule.layers, problem.snr
        devices, llr = WorkingSet(problem, step, priors.restrict), torch.zeros_like(snr)
        if step.first_llr is not None and priors.ruled_out > -math.inf:
            devices.record(llr := step.first_llr)
            snr, llr = devices.rule_out(llr < priors.ruled_out, snr, llr)
        x = previous = problem.zeros(snr.shape[2]) if (start := step.start()) is None else devices.mask(start)

        def known_at(layer: int) -> Known:
            values, context = priors.values(layer)
            return Known(layer, values, snr, llr, context, devices.alive, devices.rows, priors.pooling(snr))

        order = [layer for layer in layers for _ in range(repeats if 2 <= layer < layers[-1] else 1)]
        slow = None
        for count, layer in enumerate((*order, *rule.extra)):
            if count >= len(order) and (rule.slow is None or not (slow := rule.slow(x - previous, layer)).any()):
                return
            known = known_at(layer)
            y, length = priors.start(known, x, previous)
            step.prepare(layer - layers.start, devices.alive)
            previous, (x, shrinkage) = x, self.layer(y, step, priors.at(known, x), length)
            step.feed_back(x, shrinkage, devices.mask(length), known.values)

            llr = shrinkage.llr
            if slow is not None:
                x, llr = x.where(slow, previous), llr.where(slow, known.llr)
            devices.record(llr)
            x, previous, snr, llr = devices.rule_out(priors.silent(known, llr, step), x, previous, snr, llr)
            x, previous = devices.mask(x), devices.mask(previous)
            if layer == layers[-1]:
                devices.record(priors.verdict(known_at(layer), x))
            yield devices.iterate(x, previous)
