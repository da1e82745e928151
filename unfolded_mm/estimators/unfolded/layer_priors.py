"""The priors of an unfolded stack: each kind gives every layer its prior, from that layer's learned parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from unfolded_mm.estimators.layer import Prior
from unfolded_mm.estimators.priors.direct_wave import FIRST_WAVE_LAYER, DirectWavePrior, near_frames
from unfolded_mm.estimators.priors.hierarchical import HierarchicalPrior
from unfolded_mm.estimators.priors.learned import PosteriorPrior
from unfolded_mm.estimators.priors.module import ModulePrior
from unfolded_mm.estimators.priors.wideband import OwnModes, SharedAngles
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.schedule import Reader
from unfolded_mm.estimators.working_set import RULED_OUT
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.denoising import Denoising, Known
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.operations.smoothing import Smoother
from unfolded_mm.operations.values import Values
from unfolded_mm.system.planes import take_rows

# While interference is high, an active device in a fade looks silent. So before this layer, the learned prior drops
# only devices whose nominal power stands this far above the measured noise, or further with fewer antennas than
# _ENOUGH_ANTENNAS, which give less evidence.
_FIRST_FREE_DROP, _CLEAR, _ENOUGH_ANTENNAS = 4, 2.5, 128
# A direct wave with less than this share of the stated power may be another device's, and proves nothing.
_PROOF = 0.3
# Layers that refine an estimate leave out the devices whose log ratio is below this.
_WORTH_REFINING = -3.0


class Priors(ABC):
    """One kind of prior, for all the layers of one run."""

    def __init__(self, problem: Problem, architecture: Architecture) -> None:
        self.problem, self.architecture = problem, architecture
        self.ruled_out = RULED_OUT if architecture.prune else -math.inf
        self._near: Tensor | None = None  # the frames with curved direct waves

    @abstractmethod
    def at(self, known: Known, x: Tensor) -> Prior:
        """That of the layer which starts from ``x``."""

    @abstractmethod
    def silent(self, known: Known, llr: Tensor, step: Step) -> Tensor:
        """The devices that a layer's log ratios ``llr`` rule out, bool [F, 1, K, 1]."""

    def values(self, layer: int) -> tuple[Values, Tensor]:
        """The layer's scheduled parameters for each row, and the context that they were read at."""
        return {}, self.problem.snr[:0]

    def start(self, known: Known, x: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        """The point y that the layer builds its surrogate at, and the length of its step."""
        return x, torch.ones_like(known.snr)

    def restrict(self, devices: Tensor) -> None:  # noqa: B027
        """Keep what is known of the rows ``devices`` [F, K'] alone."""

    def verdict(self, known: Known, x: Tensor) -> Tensor:
        """The log ratios that go with the last layer's ``x``."""
        return known.llr

    def pooling(self, snr: Tensor) -> Pooling:
        return Pooling.of(snr, self.problem.pilots.modes)

    def _with_waves(self, rest: Callable[[Tensor | None], Prior], known: Known, x: Tensor | None) -> Prior:
        """``rest``, behind the direct waves if an estimate ``x`` shows any, or an earlier one did."""
        if x is not None and self.architecture.direct_wave:
            self._near = near_frames(x, known.llr, self.problem.grid)
        if self._near is None:
            return rest(None)
        return DirectWavePrior(rest, known, self.problem.grid, self._near, _PROOF * self.architecture.general)


class ScheduledPriors(Priors):
    """Those on an angular grid, whose parameters are ``read`` from a schedule.

    Args:
        unit: the length of the step that a learned scaling of 1 stands for, [F, 1, N, 1].
    """

    def __init__(
        self, problem: Problem, architecture: Architecture, read: Reader, smoother: Smoother | None, unit: Tensor
    ) -> None:
        super().__init__(problem, architecture)
        self.read, self.smoother, self._context, self._unit = read, smoother, read.rows, unit

    def values(self, layer: int) -> tuple[Values, Tensor]:
        return self.read(layer, self._context), self._context

    def start(self, known: Known, x: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        if known.layer and "momentum" in known.values:
            x = x.lerp(previous, -known.values["momentum"].tanh())
        # One for each device. A weak one is given a long step, which its faint modes together cannot take.
        return x, self._unit * known.pooling.mean(known.values["log_step"]).exp()

    def restrict(self, devices: Tensor) -> None:
        self._context, self._unit = take_rows(self._context, devices), take_rows(self._unit, devices)


class HierarchicalPriors(ScheduledPriors):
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
        """The paper's detector judges the final x, with one more set of parameters."""
        return self.at(known._replace(values=self.values(self.architecture.layers)[0]), x).llr(x)

    def pooling(self, snr: Tensor) -> Pooling:
        # This prior is slow to rule out a weak row, and its steps diverge if silent devices stay in play.
        return super().pooling(snr.square())

    def _coupled(self, pooling: Pooling, entries: Tensor) -> Tensor:
        entries = pooling.with_shared_angles(entries)
        return entries if self.smoother is None else self.smoother.smooth(entries)


class LearnedPriors(ScheduledPriors):
    """The denoiser, with its weights from u."""

    def __init__(
        self,
        problem: Problem,
        architecture: Architecture,
        read: Reader,
        smoother: Smoother | None,
        denoiser: Denoiser | None,
    ) -> None:
        super().__init__(problem, architecture, read, smoother, torch.ones_like(problem.snr))
        assert isinstance(problem.grid, FourierGrid)
        self._denoising = Denoising(problem.grid, smoother, denoiser, problem.log_odds)

    def at(self, known: Known, x: Tensor) -> Prior:
        pilots = self.problem.pilots
        if pilots.modes > 1:
            return OwnModes(partial(self._for_snr, known), known, pilots.block_modes, self.problem.grid, self.smoother)
        rest = partial(PosteriorPrior, self._denoising, known)
        return self._with_waves(rest, known, x if known.layer == FIRST_WAVE_LAYER else None)

    def silent(self, known: Known, llr: Tensor, step: Step) -> Tensor:
        silent = llr < self.ruled_out
        if known.layer >= _FIRST_FREE_DROP:
            return silent
        clear = _CLEAR * max(1, _ENOUGH_ANTENNAS / self.problem.capture.antennas) ** 1.5
        return silent & (known.pooling.total(known.snr / step.row_noise()) > clear)

    def _for_snr(self, known: Known, snr: Tensor) -> Prior:
        context = self.read.context(snr)
        values = self.read(known.layer, context)
        known = known._replace(values=values, snr=snr, context=context, pooling=self.pooling(snr))
        return SharedAngles(PosteriorPrior(self._denoising, known), self.problem.pilots.block_modes == 1)


class ModulePriors(Priors):
    """The same torch ``module`` in every layer, on the u of the exact step.

    Args:
        judges: whether it decides on activity. If not, the layers refine an estimate, whose verdict stays.
    """

    def __init__(self, problem: Problem, architecture: Architecture, module: nn.Module, judges: bool = True) -> None:
        super().__init__(problem, architecture)
        self._module, self._judges, self._waves = module, judges, not judges
        self._state: dict[str, Tensor] = {}
        self.ruled_out = self.ruled_out if judges else _WORTH_REFINING

    def at(self, known: Known, x: Tensor) -> Prior:
        def prior(snr: Tensor) -> Prior:
            return ModulePrior(self._module, self.problem, known._replace(snr=snr), self._state, self._judges)

        pilots = self.problem.pilots
        if pilots.modes > 1:
            return OwnModes(prior, known, pilots.block_modes, self.problem.grid, None)
        first, self._waves = self._waves, False
        return self._with_waves(lambda proven: prior(known.snr), known, x if first else None)

    def silent(self, known: Known, llr: Tensor, step: Step) -> Tensor:
        silent = llr < self.ruled_out
        if self._state and not (kept := ~silent[known.alive]).all():
            self._state = {name: value[kept] for name, value in self._state.items()}
        return silent
