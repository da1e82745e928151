"""The two ways to run the unfolded layer: each is a data term, a prior, a step and a rule for dropping devices."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_mm.estimators.data_term import BussgangTerm, DataTerm
from unfolded_mm.estimators.fused.denoiser import FusedPosteriorPrior
from unfolded_mm.estimators.fused.networks import Weights
from unfolded_mm.estimators.fused.prior import FusedHierarchicalPrior
from unfolded_mm.estimators.layer import Prior
from unfolded_mm.estimators.pooling import Pooling
from unfolded_mm.estimators.prior import HierarchicalPrior, Shrinkage
from unfolded_mm.estimators.problem import MOST_WEIGHT, Problem
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.coupling import Smoother
from unfolded_mm.estimators.unfolded.denoiser import Denoiser, PosteriorPrior
from unfolded_mm.estimators.unfolded.direct_wave import FIRST_WAVE_LAYER, DirectWavePrior, near_frames
from unfolded_mm.estimators.unfolded.residual import ResidualTerm
from unfolded_mm.estimators.unfolded.shared import SharedPrior, likely_snr
from unfolded_mm.estimators.working_set import RULED_OUT

# Before this layer the prediction is too poor for the exact likelihood to improve on Bussgang's.
FIRST_EXACT_LAYER = 2
# While interference is high, an active device in a fade looks silent. So before this layer, message passing drops
# only devices whose nominal power stands this far above the measured noise, or further with fewer antennas than
# _ENOUGH_ANTENNAS, which give less evidence.
FIRST_FREE_DROP, _CLEAR, _ENOUGH_ANTENNAS = 4, 2.5, 128

Values = dict[str, Tensor]


class Rows(NamedTuple):
    """What the stack holds for each device in play, [F, 1, K, .]."""

    snr: Tensor
    llr: Tensor
    unit_step: Tensor
    context: Tensor


class Rule(ABC):
    """What one run of a stack needs besides the MM layer.

    Args:
        read: a layer's parameters for a context.
        describe: the context of rows with a given ``snr``.
        frame_context: that of a device of mean gain, which the data term's parameters are read with.
    """

    data: DataTerm
    # A learned gradient step leaves little room for an antenna to count for more than the others.
    most_weight: ClassVar[float] = 1.2

    def __init__(
        self,
        problem: Problem,
        architecture: Architecture,
        read: Callable[[int, Tensor], Values],
        describe: Callable[[Tensor], Tensor],
        frame_context: Tensor,
        smoother: Smoother | None,
        denoiser: Denoiser | None,
    ) -> None:
        self.problem, self.architecture, self.read, self.frame_context = problem, architecture, read, frame_context
        self.describe, self.smoother, self.denoiser = describe, smoother, denoiser
        self.data = self.data_term()
        self.ruled_out = RULED_OUT if architecture.prune else -math.inf

    @abstractmethod
    def data_term(self) -> DataTerm: ...

    @abstractmethod
    def unit_step(self) -> Tensor:
        """The step that a learned scaling of 1 stands for, [F, 1, N, 1]."""

    @abstractmethod
    def prior(self, index: int, values: Values, rows: Rows) -> Prior: ...

    @abstractmethod
    def silent(self, index: int, rows: Rows) -> Tensor:
        """The devices that layer ``index`` rules out, bool [F, 1, K, 1]."""

    @abstractmethod
    def verdict(self, x: Tensor, rows: Rows) -> Tensor:
        """The log ratios that go with the last layer's ``x``."""

    def pooling(self, rows: Rows) -> Pooling:
        return Pooling.of(rows.snr, self.problem.pilots.modes)

    def step(self, values: Values, rows: Rows) -> Tensor:
        """One for each device. A weak device is given a long step, which all the faint modes together cannot take."""
        return rows.unit_step * self.pooling(rows).mean(values["log_step"]).exp()

    def prepare(self, index: int, x: Tensor, rows: Rows) -> None:  # noqa: B027
        """Get ready for layer ``index``, which starts from ``x``."""

    def feed_back(self, shrinkage: Shrinkage, step: Tensor, values: Values) -> None:  # noqa: B027
        """Tell the data term what the layer did with its descent."""


class Descent(Rule):
    """The paper's: a gradient step on Bussgang's likelihood, and the hierarchical prior with its weights from y."""

    def data_term(self) -> DataTerm:
        return BussgangTerm(self.problem, from_zero=True)

    def unit_step(self) -> Tensor:
        pilots = self.problem.pilots
        # A majoriser needs 1 / lambda_max, but the few active devices alone would allow nearly 1. Start between.
        step = pilots.curvature.rsqrt()[:, None] if self.architecture.per_device else pilots.uniform_step
        return step[:, None, :, None].expand_as(self.problem.snr).contiguous()

    def prior(self, index: int, values: Values, rows: Rows) -> HierarchicalPrior:
        problem, pooling = self.problem, self.pooling(rows)
        if self.architecture.per_device:
            # The slab has to span the noise and the signal, so b is measured between the two.
            epsilon_unit, b_unit = torch.ones_like(rows.snr), rows.snr.sqrt()
        else:
            epsilon_unit = b_unit = rows.snr * problem.grid.norm
        fused = problem.fused and pooling.modes == 1 and self.smoother is None
        return (FusedHierarchicalPrior if fused else HierarchicalPrior)(
            epsilon=values["log_epsilon"].exp() * epsilon_unit,
            a=values["log_a"].exp(),
            b=values["log_b"].exp() * b_unit,
            log_odds=problem.log_odds + values["bias"],
            bias_per_angle=values["bias_per_angle"],
            pooling=pooling,
            temperature=values["log_temperature"].exp(),
            coupling=partial(self._coupled, pooling),
        )

    def pooling(self, rows: Rows) -> Pooling:
        # This prior is slow to rule out a weak row, and its steps diverge if silent devices stay in play.
        return Pooling.of(rows.snr.square(), self.problem.pilots.modes)

    def _coupled(self, pooling: Pooling, entries: Tensor) -> Tensor:
        entries = pooling.with_shared_angles(entries)
        return entries if self.smoother is None else self.smoother.smooth(entries)

    def silent(self, index: int, rows: Rows) -> Tensor:
        # This prior judges y, and in the first layer that is zero for every device.
        return (rows.llr < self.ruled_out) & (index > 0)

    def verdict(self, x: Tensor, rows: Rows) -> Tensor:
        last = self.architecture.layers
        return self.prior(last, self.read(last, rows.context), rows).llr(x)


class Relinearising(Rule):
    """A rule whose data term can linearise the quantiser about the current prediction."""

    data: ResidualTerm

    def data_term(self) -> ResidualTerm:
        return ResidualTerm(self.problem, self.architecture.message_passing)

    def prepare(self, index: int, x: Tensor, rows: Rows) -> None:
        exact = self.architecture.exact_likelihood and index >= FIRST_EXACT_LAYER
        self.data.prepare(self.read(index, self.frame_context), exact)


class ExactDescent(Relinearising, Descent):
    """The paper's prior with the exact likelihood."""


class MessagePassing(Relinearising):
    """Full steps with the residual's echo removed, and a prior that takes its weights from u."""

    most_weight = MOST_WEIGHT
    _near: Tensor | None = None  # the frames with curved direct waves

    def prepare(self, index: int, x: Tensor, rows: Rows) -> None:
        super().prepare(index, x, rows)
        if index == FIRST_WAVE_LAYER and self.architecture.direct_wave and self.problem.pilots.modes == 1:
            self._near = near_frames(x, rows.llr, self.problem.grid)

    def unit_step(self) -> Tensor:
        return torch.ones_like(self.problem.snr)

    def prior(self, index: int, values: Values, rows: Rows) -> Prior:
        pilots = self.problem.pilots
        if pilots.modes == 1:
            learned = self._learned(index, values, rows)
            return learned if self._near is None else DirectWavePrior(learned, self._near)

        def rule(snr: Tensor) -> PosteriorPrior:
            context = self.describe(snr)
            return self._learned(index, self.read(index, context), rows._replace(snr=snr, context=context))

        return SharedPrior(rule, index, likely_snr(rows.snr, pilots.modes), pilots.block_modes)

    def _learned(self, index: int, values: Values, rows: Rows) -> PosteriorPrior:
        known = rows.snr, rows.llr, rows.context, self.problem.log_odds, self.problem.grid
        prior = PosteriorPrior if self._weights is None else partial(FusedPosteriorPrior, weights=self._weights)
        return prior(index, values, *known, self.smoother, self.denoiser, self.pooling(rows))

    @cached_property
    def _weights(self) -> Weights | None:
        """The denoiser's, if its kernels are used."""
        return Weights.of(self.denoiser) if self.problem.fused and self.smoother is not None else None

    def feed_back(self, shrinkage: Shrinkage, step: Tensor, values: Values) -> None:
        assert shrinkage.slope is not None
        self.data.expect_echo(shrinkage.slope * (step * values["log_echo"].exp()))

    def silent(self, index: int, rows: Rows) -> Tensor:
        silent = rows.llr < self.ruled_out
        if index >= FIRST_FREE_DROP:
            return silent
        clear = clear_snr(self.problem.capture.antennas)
        return silent & (self.pooling(rows).total(rows.snr / self.data.row_noise()) > clear)

    def verdict(self, x: Tensor, rows: Rows) -> Tensor:
        return rows.llr


def clear_snr(antennas: int) -> float:
    return _CLEAR * max(1, _ENOUGH_ANTENNAS / antennas) ** 1.5


def rule_of(architecture: Architecture) -> type[Rule]:
    if architecture.message_passing:
        return MessagePassing
    return ExactDescent if architecture.exact_likelihood else Descent
