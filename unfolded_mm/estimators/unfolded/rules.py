"""What an unfolded stack is run with: a step and a prior for each layer, chosen once."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Prior
from unfolded_mm.estimators.priors.direct_wave import FIRST_WAVE_LAYER, DirectWavePrior, near_frames
from unfolded_mm.estimators.priors.hierarchical import HierarchicalPrior
from unfolded_mm.estimators.priors.learned import PosteriorPrior
from unfolded_mm.estimators.priors.wideband import SharedPrior, likely_snr
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.estimators.steps.gradient import BussgangTerm
from unfolded_mm.estimators.steps.message_passing import MessagePassing
from unfolded_mm.estimators.steps.relinearised import RelinearisedTerm
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.schedule import Reader
from unfolded_mm.estimators.working_set import RULED_OUT
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.denoising import Denoising, Known
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.operations.smoothing import Smoother

# While interference is high, an active device in a fade looks silent. So before this layer, the learned prior drops
# only devices whose nominal power stands this far above the measured noise, or further with fewer antennas than
# _ENOUGH_ANTENNAS, which give less evidence.
_FIRST_FREE_DROP, _CLEAR, _ENOUGH_ANTENNAS = 4, 2.5, 128


class Priors(ABC):
    """One kind of prior, with the learned parameters of each layer."""

    def __init__(self, problem: Problem, architecture: Architecture, read: Reader, smoother: Smoother | None) -> None:
        self.problem, self.architecture, self.read, self.smoother = problem, architecture, read, smoother
        self.ruled_out = RULED_OUT if architecture.prune else -math.inf

    @abstractmethod
    def at(self, known: Known, x: Tensor) -> Prior:
        """That of the layer which starts from ``x``."""

    @abstractmethod
    def silent(self, known: Known, llr: Tensor, step: Step) -> Tensor:
        """The devices that a layer's log ratios ``llr`` rule out, bool [F, 1, K, 1]."""

    def verdict(self, known: Known, x: Tensor) -> Tensor:
        """The log ratios that go with the last layer's ``x``."""
        return known.llr

    def pooling(self, snr: Tensor) -> Pooling:
        return Pooling.of(snr, self.problem.pilots.modes)


class HierarchicalPriors(Priors):
    """The paper's, with its weights from y."""

    def at(self, known: Known, x: Tensor) -> HierarchicalPrior:
        problem, values = self.problem, known.values
        if self.architecture.per_device:
            # The slab has to span the noise and the signal, so b is measured between the two.
            epsilon_unit, b_unit = torch.ones_like(known.snr), known.snr.sqrt()
        else:
            epsilon_unit = b_unit = known.snr * problem.grid.norm
        coupled = self.smoother is not None or known.pooling.modes > 1
        return HierarchicalPrior(
            epsilon=values["log_epsilon"].exp() * epsilon_unit,
            a=values["log_a"].exp(),
            b=values["log_b"].exp() * b_unit,
            log_odds=problem.log_odds + values["bias"],
            bias_per_angle=values["bias_per_angle"],
            pooling=known.pooling,
            temperature=values["log_temperature"].exp(),
            coupling=partial(self._coupled, known.pooling) if coupled else None,
        )

    def silent(self, known: Known, llr: Tensor, step: Step) -> Tensor:
        # This prior judges y, and in the first layer that is zero for every device.
        return llr < (self.ruled_out if known.layer else -math.inf)

    def verdict(self, known: Known, x: Tensor) -> Tensor:
        return self.at(known, x).llr(x)

    def pooling(self, snr: Tensor) -> Pooling:
        # This prior is slow to rule out a weak row, and its steps diverge if silent devices stay in play.
        return super().pooling(snr.square())

    def _coupled(self, pooling: Pooling, entries: Tensor) -> Tensor:
        entries = pooling.with_shared_angles(entries)
        return entries if self.smoother is None else self.smoother.smooth(entries)


class LearnedPriors(Priors):
    """The denoiser, with its weights from u."""

    def __init__(
        self,
        problem: Problem,
        architecture: Architecture,
        read: Reader,
        smoother: Smoother | None,
        denoiser: Denoiser | None,
    ) -> None:
        super().__init__(problem, architecture, read, smoother)
        assert isinstance(problem.grid, FourierGrid)
        self._denoising = Denoising(problem.grid, smoother, denoiser, problem.log_odds)
        self._near: Tensor | None = None  # the frames with curved direct waves

    def at(self, known: Known, x: Tensor) -> Prior:
        pilots = self.problem.pilots
        if pilots.modes > 1:
            snr = likely_snr(known.snr, pilots.modes)
            return SharedPrior(partial(self._for_snr, known), known.layer, snr, pilots.block_modes)
        if known.layer == FIRST_WAVE_LAYER and self.architecture.direct_wave:
            self._near = near_frames(x, known.llr, self.problem.grid)
        learned = PosteriorPrior(self._denoising, known)
        return learned if self._near is None else DirectWavePrior(learned, self._near)

    def silent(self, known: Known, llr: Tensor, step: Step) -> Tensor:
        silent = llr < self.ruled_out
        if known.layer >= _FIRST_FREE_DROP:
            return silent
        clear = _CLEAR * max(1, _ENOUGH_ANTENNAS / self.problem.capture.antennas) ** 1.5
        return silent & (known.pooling.total(known.snr / step.row_noise()) > clear)

    def _for_snr(self, known: Known, snr: Tensor) -> PosteriorPrior:
        context = self.read.context(snr)
        values = self.read(known.layer, context)
        known = known._replace(values=values, snr=snr, context=context, pooling=self.pooling(snr))
        return PosteriorPrior(self._denoising, known)


class Rule(NamedTuple):
    """A step times a prior.

    Attributes:
        unit_length: of the step that a learned scaling of 1 stands for, [F, 1, N, 1].
    """

    step: Step
    unit_length: Tensor
    priors: Priors


def rule_of(
    problem: Problem, architecture: Architecture, read: Reader, smoother: Smoother | None, denoiser: Denoiser | None
) -> Rule:
    typical = read(slice(None), read.typical)
    if architecture.message_passing:
        priors = LearnedPriors(problem, architecture, read, smoother, denoiser)
        return Rule(
            MessagePassing(problem, typical, architecture.exact_likelihood), torch.ones_like(problem.snr), priors
        )
    # A majoriser needs 1 / lambda_max, but the few active devices alone would allow nearly 1. Start between.
    length = problem.pilots.curvature.rsqrt()[:, None] if architecture.per_device else problem.pilots.uniform_step
    return Rule(
        RelinearisedTerm(problem, typical) if architecture.exact_likelihood else BussgangTerm(problem, from_zero=True),
        length[:, None, :, None].expand_as(problem.snr).contiguous(),
        HierarchicalPriors(problem, architecture, read, smoother),
    )
