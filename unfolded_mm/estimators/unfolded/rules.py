"""What an unfolded stack is run with: a step and a prior for each layer, chosen once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.priors.memory import MemoryPrior, floor_of
from unfolded_mm.estimators.priors.module import keywords_of
from unfolded_mm.estimators.priors.site import SitePrior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.estimators.steps.exact import Exact, ExactStep, Shares
from unfolded_mm.estimators.steps.gradient import BussgangTerm
from unfolded_mm.estimators.steps.message_passing import MessagePassing
from unfolded_mm.estimators.steps.relinearised import RelinearisedTerm
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.covariance_layers import CovarianceLayers
from unfolded_mm.estimators.unfolded.layer_priors import HierarchicalPriors, LearnedPriors, ModulePriors, Priors
from unfolded_mm.estimators.unfolded.schedule import Reader
from unfolded_mm.operations.atoms import SMALL_ARRAY
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.grid import FourierGrid, MatrixGrid
from unfolded_mm.operations.smoothing import Smoother
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.linearisation import MOST_WEIGHT
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import energies, energy, per_frame
from unfolded_mm.system.site import Site

# Antennas whose noise differs by less than this factor are not worth a new eigendecomposition of the site.
_ALIKE = 1.3
# The exact step's damping for the denoiser, whose slopes are not exact, and for a site, where a crowd can oscillate.
_DENOISER_DAMPING, _SITE_DAMPING = 0.5, 0.7
# A learned gradient step leaves little room for an antenna to count for more than the others.
_MOST_GRADIENT_WEIGHT = 1.2
# Gradient steps converge slowly above the first load. Under the second, and with more ADC levels than _COARSE, a second
# covariance layer gains little, unless the first has moved x by _MOVED times the error that is left.
_ILL_CONDITIONED, _LIGHT, _COARSE, _MOVED = 0.6, 0.25, 4, 0.4
# No further one follows a layer that has moved x by less than this share of that error.
_STILL = 0.05
# With device memory. Several devices to a pilot symbol would oscillate at high SNR, so the first half of the layers
# double the prior's variances.
_MEMORY_LAYERS, _MEMORY_SHARES = 10, [Shares(0.6, onsager=2 / 3)] * 5 + [Shares(0.6)]


class Rule(NamedTuple):
    """A step times a prior, and the ``layers`` that they are run for.

    Attributes:
        extra: more layers. ``slow(change in x, next layer)`` marks the frames that go on, bool [F, 1, 1, 1].
    """

    step: Step
    priors: Priors
    layers: range
    extra: Sequence[int] = ()
    slow: Callable[[Tensor, int], Tensor] | None = None


def problem_for(architecture: Architecture, capture: Capture, pilots: Pilots) -> Problem:
    """On the grid that the prior needs."""
    if architecture.message_passing and capture.site is not None:
        capture = _with_white_noise(capture, pilots)
        assert capture.site is not None
        return Problem.of(capture, pilots, MatrixGrid(capture.antennas, capture.site.eigen[0]))
    if architecture.message_passing and not capture.on_lattice:
        return Problem.of(capture, pilots, MatrixGrid(capture.antennas))
    grid = FourierGrid(capture.array, 1 if recalls(architecture, capture) else architecture.oversampling)
    most_weight = MOST_WEIGHT if architecture.message_passing else _MOST_GRADIENT_WEIGHT
    return Problem.of(capture, pilots, grid, centroids=architecture.per_device, most_weight=most_weight)


def _with_white_noise(capture: Capture, pilots: Pilots) -> Capture:
    """The same, with gains that leave all antennas about the same noise, and the rest of them in the site."""
    precision, site = Problem.of(capture, pilots).precision, capture.site
    assert precision is not None and site is not None
    precision = precision.detach().mean((0, 1, 2))
    if precision.max() < _ALIKE * precision.min():
        return capture
    scale = precision.maximum(precision.max() * 1e-6).sqrt()
    scale = (scale / (scale.square() * site.covariance.diagonal().real.to(scale)).mean().sqrt()).to(capture.R)
    gains = 1 / scale if capture.antenna_gains is None else capture.antenna_gains / scale
    return capture.updated(site=site.behind(scale), antenna_gains=gains)


def scheduled_rule(
    problem: Problem, architecture: Architecture, read: Reader, smoother: Smoother | None, denoiser: Denoiser | None
) -> Rule:
    """For the paper's prior, or the denoiser."""
    typical, layers = read(slice(None), read.typical), range(architecture.layers)
    if architecture.message_passing:
        priors = LearnedPriors(problem, architecture, read, smoother, denoiser)
        if architecture.general and _alike(problem):
            return Rule(Exact(problem, [Shares(_DENOISER_DAMPING)]), priors, layers)
        return Rule(MessagePassing(problem, typical, architecture.exact_likelihood), priors, layers)
    # A majoriser needs 1 / lambda_max, but the few active devices alone would allow nearly 1. Start between.
    length = problem.pilots.curvature.rsqrt()[:, None] if architecture.per_device else problem.pilots.uniform_step
    unit = length[:, None, :, None].expand_as(problem.snr).contiguous()
    return Rule(
        RelinearisedTerm(problem, typical) if architecture.exact_likelihood else BussgangTerm(problem),
        HierarchicalPriors(problem, architecture, read, smoother, unit),
        layers,
        2 * [*layers[len(layers) // 2 :]],
        (lambda change, layer: _load(problem) > _ILL_CONDITIONED) if architecture.extra_passes else None,
    )


def module_rule(problem: Problem, architecture: Architecture, step: ExactStep, prior: nn.Module) -> Rule:
    """For a module that starts from nothing. Its layers are the stack's last."""
    exact = Exact(problem, step(problem.snr), _variances(problem) if "spectrum" in keywords_of(prior) else "white")
    return Rule(exact, ModulePriors(problem, architecture, prior), range(architecture.layers)[-len(step.logits) :])


def recalls(architecture: Architecture, capture: Capture) -> bool:
    """Whether the devices' remembered covariances are the prior. A site takes their place."""
    return architecture.general and capture.covariance_factors is not None and capture.site is None


def memory_rule(problem: Problem, architecture: Architecture, layers: CovarianceLayers) -> Rule:
    """The exact step from the variances q diag(C), in which devices with alike pilots differ by their directions."""
    capture, factors = problem.capture, problem.capture.covariance_factors
    assert factors is not None
    factors = nn.functional.pad(factors.to(capture.R), (0, 0, 0, 0, 0, capture.devices - len(factors)))  # interferers
    factors = problem.grid.analyse(factors.mT).mT.contiguous()
    diagonal = (energies(factors) + floor_of(factors)).repeat_interleave(problem.pilots.modes, 0)
    step = Exact(problem, _MEMORY_SHARES, "remembered", capture.activity_ratio * problem.snr[:, 0] * diagonal)
    return Rule(step, ModulePriors(problem, architecture, MemoryPrior(layers.prior, factors)), range(_MEMORY_LAYERS))


def site_rule(problem: Problem, architecture: Architecture, site: Site) -> Rule:
    priors = ModulePriors(
        problem, architecture, SitePrior(site, problem.capture.devices > problem.capture.pilot_length)
    )
    return Rule(Exact(problem, [Shares(_SITE_DAMPING)]), priors, range(architecture.layers))


def refining_rule(problem: Problem, architecture: Architecture, layers: CovarianceLayers, start: Estimate) -> Rule:
    """For the covariance layers that follow the others. A frame stops after one that changes it little."""
    shares = (layers.alike if _alike(problem) else layers.refining)(problem.snr)
    step = Exact(problem, shares, _variances(problem), start)
    first, *more = range(architecture.layers, architecture.layers + architecture.covariance_layers)
    priors = ModulePriors(problem, architecture, layers.prior, judges=False)

    def slow(change: Tensor, layer: int) -> Tensor:
        least = _MOVED * (easy(problem) & (problem.capture.antennas > SMALL_ARRAY)) if layer == more[0] else _STILL
        return per_frame(energy(change)) > least * per_frame(step.error)

    return Rule(step, priors, range(first, first + 1), more, slow)


def easy(problem: Problem) -> Tensor:
    """The frames on which a better estimate does little to lower the interference or the ADCs' noise, [F, 1, 1, 1]."""
    levels = problem.capture.antenna_levels if problem.capture.levels is None else problem.capture.levels
    return (_load(problem) < _LIGHT) & ((levels is None or levels.shape[-1] > _COARSE) and not _alike(problem))


def _alike(problem: Problem) -> bool:
    """Whether the devices' pilots or angles are more alike than message passing assumes."""
    return problem.capture.shared_angles or not problem.pilots.nearly_iid


def _variances(problem: Problem) -> str:
    return "full" if _alike(problem) else "separable"


def _load(problem: Problem) -> Tensor:
    """Expected devices per pilot symbol, times the mean square of their powers over the mean power, [F, 1, 1, 1]."""
    powers = problem.snr.unflatten(2, (-1, problem.pilots.modes)).sum(3)
    spread = (powers / powers.mean(2, keepdim=True)).square().mean(2, keepdim=True)
    return problem.capture.activity_ratio * problem.snr.shape[2] / problem.pilots.length * spread
