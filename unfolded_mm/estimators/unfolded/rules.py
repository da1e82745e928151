"""What an unfolded stack is run with: a step and a prior for each layer, chosen once."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.estimators.priors.dictionary import DictionaryPrior
from unfolded_mm.estimators.priors.site import SitePrior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.estimators.steps.exact import Exact
from unfolded_mm.estimators.steps.gradient import BussgangTerm
from unfolded_mm.estimators.steps.message_passing import MessagePassing
from unfolded_mm.estimators.steps.relinearised import RelinearisedTerm
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.layer_priors import GaussianPriors, HierarchicalPriors, LearnedPriors, Priors
from unfolded_mm.estimators.unfolded.schedule import Reader
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.grid import FourierGrid, MatrixGrid
from unfolded_mm.operations.smoothing import Smoother
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.linearisation import MOST_WEIGHT
from unfolded_mm.system.operator import Pilots

# Antennas whose noise differs by less than this factor are not worth a new eigendecomposition of the site.
_ALIKE = 1.3
# The share of a prior's message that the exact step renews in each layer. The learned one's slopes are less exact,
# and a crowd at a site can make all its variances oscillate together.
_LEARNED_RENEWAL, _SITE_RENEWAL, _DICTIONARY_RENEWAL = 0.5, 0.7, 0.9
# A learned gradient step leaves little room for an antenna to count for more than the others.
_MOST_GRADIENT_WEIGHT = 1.2


class Rule(NamedTuple):
    """A step times a prior.

    Attributes:
        unit_length: of the step that a learned scaling of 1 stands for, [F, 1, N, 1].
    """

    step: Step
    unit_length: Tensor
    priors: Priors


def problem_for(architecture: Architecture, capture: Capture, pilots: Pilots) -> Problem:
    """On the grid that the prior needs."""
    if architecture.message_passing and capture.site is not None:
        capture = _with_white_noise(capture, pilots)
        assert capture.site is not None
        return Problem.of(capture, pilots, MatrixGrid(capture.antennas, capture.site.eigen[0]))
    if architecture.message_passing and not capture.on_lattice:
        return Problem.of(capture, pilots, MatrixGrid(capture.antennas))
    grid = FourierGrid(capture.array, architecture.oversampling)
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


def rule_of(
    problem: Problem, architecture: Architecture, read: Reader, smoother: Smoother | None, denoiser: Denoiser | None
) -> Rule:
    capture, unit, typical = problem.capture, torch.ones_like(problem.snr), read(slice(None), read.typical)
    if architecture.message_passing and (site := capture.site) is not None:
        model = SitePrior(site, problem.log_odds, capture.devices > capture.pilot_length)
        return Rule(Exact(problem, _SITE_RENEWAL), unit, GaussianPriors(problem, architecture, read, model))
    if architecture.message_passing and not capture.on_lattice:
        return Rule(
            Exact(problem, _DICTIONARY_RENEWAL),
            unit,
            GaussianPriors(problem, architecture, read, DictionaryPrior(problem)),
        )
    if architecture.message_passing:
        priors = LearnedPriors(problem, architecture, read, smoother, denoiser)
        if architecture.general and (capture.shared_angles or not problem.pilots.nearly_iid):
            return Rule(Exact(problem, _LEARNED_RENEWAL), unit, priors)
        return Rule(MessagePassing(problem, typical, architecture.exact_likelihood), unit, priors)
    # A majoriser needs 1 / lambda_max, but the few active devices alone would allow nearly 1. Start between.
    length = problem.pilots.curvature.rsqrt()[:, None] if architecture.per_device else problem.pilots.uniform_step
    return Rule(
        RelinearisedTerm(problem, typical) if architecture.exact_likelihood else BussgangTerm(problem, from_zero=True),
        length[:, None, :, None].expand_as(problem.snr).contiguous(),
        HierarchicalPriors(problem, architecture, read, smoother),
    )
