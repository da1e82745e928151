"""A trained stack as users get it: it warns outside its training ranges, and a frame on which it fails is redone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_mm.errors import check_flag, check_number
from unfolded_mm.estimators.base import Estimate, patched, pilots_of, title
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.stack import AS_A_LINE, Stack
from unfolded_mm.estimators.steps.gradient import misfit, residual
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.estimators.unfolded.rules import easy, recalls
from unfolded_mm.estimators.working_set import Iterate
from unfolded_mm.simulation.ranges import operating_point
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import energy, row_energy

# With message passing, a frame is run again with its middle layers repeated this often if the last layer still moved
# x by this share of the noise. That happens at high SNR, where each layer gains only a few dB.
_REPEATS, _UNSETTLED = 3, 0.03
# With shortcuts, a frame may stop from this layer on, if no device's log ratio is nearer to zero than this.
_FIRST_STOP, _DOUBT = 4, 4.0
# The default tolerance. Weights with covariance layers need only a good start, and on easy frames a rough one.
TOLERANCE, _GOOD_START, _ROUGH_START = 5e-4, 0.005, 0.1
# Misfits are in units of the noise, so a sound estimate leaves about 1. Above this, the frame is looked at closely.
_SUSPECT = 2.0
# A device stands out of the residual if its matched filter has this many times the power of the median device's.
_STANDS_OUT = 4.0
# Covariance layers that change the logarithm of the channels' energy by this much have diverged or collapsed.
_DIVERGED = 0.45
# With more devices than this to a pilot symbol, log ratios may be sure and wrong.
_CROWDED = 1.5


class Guarded(Stack):
    """``network``, checked frame by frame.

    A frame has failed if its result is not finite, fits the data worse than zero would, fits much worse than it did
    halfway, or, with no covariance prior, leaves most of a clear signal or a clear device unexplained. It is then
    estimated by ``mm`` and marked in ``redone``.

    Args:
        ranges: the [low, high] of each quantity that ``network`` was trained on.
        shortcuts: stop on each frame once it has settled.
        tolerance: a frame has settled once a layer moves x by less than this share of the noise.
        fused: see ``Estimator``. Without message passing, kernels gain too little to be worth loading.
    """

    def __init__(
        self,
        network: UnfoldedMM,
        ranges: Mapping[str, Sequence[float]],
        shortcuts: bool = False,
        tolerance: float | None = None,
        fused: bool = True,
    ) -> None:
        super().__init__()
        tolerance = TOLERANCE if tolerance is None and network.covariance is None else tolerance
        check_flag("shortcuts", shortcuts)
        check_number("tolerance", tolerance or 0)
        check_flag("fused", fused)
        self.network, self.fallback, self.ranges = network, MM(), dict(ranges)
        self.shortcuts, self.tolerance = shortcuts, tolerance
        self.site, self.takes_site = network.site, network.takes_site
        self.fused = fused and network.architecture.message_passing and not network.layer.compiled

    @property
    def name(self) -> str:  # type: ignore[override]
        return (
            self.network.architecture.name
            if self.network.prior is None
            else f"the stack with {title(self.network.prior)}"
        )

    def remarks(self, capture: Capture, estimate: Estimate) -> tuple[str, ...]:
        notes = self._outside_ranges(capture)
        if not (capture.on_lattice or self.network.architecture.message_passing):
            notes.append(f"{self.name} {AS_A_LINE}")
        if self.site is not None and self.site.antennas != capture.antennas:
            notes.append(f"the weights' site has {self.site.antennas} antennas, so it does not fit and is left out")
        if estimate.redone is not None and estimate.redone.any():
            notes.append(
                f"{self.name} failed on {int(estimate.redone.sum())} of {capture.frames} frames, "
                "which were redone with mm: if that is many, the capture may not be as stated"
            )
        return tuple(notes)

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        gains = capture.antenna_gains
        if gains is not None and not (gains.all() or capture.on_lattice) and self.takes_site:
            # The other antennas are a stated array too.
            working = capture.reordered(alive := gains.nonzero()[:, 0]).updated(array=(1, len(alive)))
            result = self.solve(working, pilots_of(working))
            return replace(
                result, channels=gains.new_zeros(capture.channel_shape).index_copy(1, alive, result.channels)
            )
        if recalls(self.network.architecture, capture):
            return self._with_memory(capture, pilots)
        if not self.network.refines(capture):
            return self._detected(self.problem(capture, pilots))
        # A gain of zero would erase what the first layers have made of a dead antenna's channels.
        problem = self.problem(
            capture if gains is None else capture.updated(antenna_gains=gains + 1e-9 * (gains == 0)), pilots
        )
        estimate: Any = capture.start or self._detected(problem)
        if capture.draft:
            return estimate
        layers = list(self.network.refining(problem, estimate))
        refined = replace(layers[-1].estimate(), redone=estimate.redone)
        sound = ((energy(layers[-1].x) / energy(layers[0].previous)).log().abs() < _DIVERGED) & ~estimate.redone
        refined = refined if sound.all() else patched(estimate, sound, refined.select(sound))
        if gains is not None:
            refined.channels[:, gains == 0] = 0
        return refined

    def iterates(self, problem: Problem, repeats: int = 1) -> Iterator[Iterate]:
        return self.network.iterates(problem, repeats)

    def problem(self, capture: Capture, pilots: Pilots) -> Problem:
        return self.network.problem(capture, pilots)

    def _with_memory(self, capture: Capture, pilots: Pilots) -> Estimate:
        """The frames that the usual layers leave in doubt, or find crowded, are run again with the covariances.

        In any other, a channel's own u shows its angles about as well as a memory does, and at far less cost.
        """
        estimate: Any = self.solve(capture.updated(covariance_factors=None), pilots)
        crowded = estimate.active.sum(1) > _CROWDED * pilots.operator.symbols
        doubtful = estimate.redone | (estimate.llr.abs() < _DOUBT).any(1)
        return self._run_again(estimate, capture, pilots, crowded | doubtful)

    def _detected(self, problem: Problem) -> Estimate:
        """The result of the layers that start from nothing, or that of ``mm``."""
        capture, pilots = problem.capture, problem.pilots
        estimate, failed, unsettled = self._run(problem)
        if self.network.architecture.message_passing:
            estimate = self._run_again(estimate, capture, pilots, unsettled & ~failed, _REPEATS)
        if failed.any():
            estimate = patched(estimate, failed, self.fallback.solve(capture.select(failed), pilots.select(failed)))
        return estimate

    def _run_again(
        self, estimate: Estimate, capture: Capture, pilots: Pilots, frames: Tensor, repeats: int = 1
    ) -> Estimate:
        """``estimate``, with a second run on some ``frames``. Where that fails, the first is far better than ``mm``."""
        if not frames.any():
            return estimate
        second, failed, _ = self._run(self.problem(capture.select(frames), pilots.select(frames)), repeats)
        return patched(estimate, frames.masked_scatter(frames, ~failed), second.select(~failed))

    def _run(self, problem: Problem, repeats: int = 1) -> tuple[Estimate, Tensor, Tensor]:
        """The estimate, which frames failed, and which were still moving."""
        capture, pilots = problem.capture, problem.pilots
        mixture = capture.site is not None and len(capture.site.weights) > 1  # which may start in the last layers
        early = self.shortcuts and self.network.architecture.message_passing and not mixture
        starts = torch.where(easy(problem).flatten(), _ROUGH_START, _GOOD_START)
        starts = starts * (1 if self.network.architecture.covariance_layers else 2)  # left out, for speed
        tolerance = starts if self.tolerance is None else self.tolerance
        stopped, kept = capture.R.new_zeros(capture.frames, dtype=torch.bool), []
        for index, last in enumerate(self.network.detecting(problem, repeats)):
            if index <= self.network.architecture.layers * repeats // 2:
                halfway = last
            if early and index >= _FIRST_STOP and (now := _settled(last, tolerance) & ~stopped).any():
                stopped = stopped | now
                if stopped.all():
                    break
                # A frame's result is that of its own last layer, whatever the frames beside it need.
                kept.append((now, last))
        estimate = last.estimate()
        for frames, iterate in kept:
            estimate = patched(estimate, frames, iterate.estimate(frames))
        with torch.no_grad():
            samples = capture.samples[0].numel()
            left = residual(problem, last.operator, last.x)
            fit, of_zero = energy(left) / samples, energy(problem.weighted(problem.observation)) / samples
            failed = ~((fit <= 1.001 * of_zero) & last.llr.isfinite().all(1))
            if (suspect := fit > _SUSPECT).any():
                earlier = misfit(problem, halfway.operator, halfway.x) / samples
                failed |= suspect & (fit > 2 * earlier)
                # What a stack with a covariance prior leaves is a foreign signal, and mm would invent devices.
                if self.network.covariance is None:
                    failed |= suspect & (fit > 0.75 * of_zero)
                # The exact likelihood can be right and still leave the ADC's distortion in this linear residual.
                if not self.network.architecture.exact_likelihood:
                    failed |= suspect & _overlooked(left, pilots, estimate.active)
        return replace(estimate, redone=failed), failed, (_moved(last) > _UNSETTLED) & ~stopped

    def _outside_ranges(self, capture: Capture) -> list[str]:
        values = operating_point(capture)
        if capture.band is not None or recalls(self.network.architecture, capture):
            # A device then has more to itself than its symbols: the subcarriers of a mode, or its own directions.
            del values["pilot_length"]
        outside = []
        for name, value in values.items():
            low, high = self.ranges[name]
            slack = 0.05 if name == "snr_db" else 1e-6
            if not low - slack <= value <= high + slack:
                outside.append(f"{name} = {value:.6g} (trained on {low:g} to {high:g})")
        if not outside:
            return []
        listed = ", ".join(outside)
        return [f"{self.name} is outside its training ranges, with {listed}: compare with mm, or fine-tune"]


@torch.no_grad()
def _moved(iterate: Iterate) -> Tensor:
    """How far the layer has moved x, per antenna and row in use, in units of the noise, [F]."""
    problem = iterate.problem
    modes = ((problem.snr > 1).sum((1, 2, 3)) / problem.capture.devices).clamp_min(1)  # a device's, above the noise
    rows = (iterate.llr > 0).sum(1).clamp_min(1) * modes * problem.capture.antennas
    return energy(iterate.x - iterate.previous) / rows


def _settled(iterate: Iterate, tolerance: Tensor | float) -> Tensor:
    return (_moved(iterate) < tolerance) & (iterate.llr.abs() > _DOUBT).all(1)


def _overlooked(left: Tensor, pilots: Pilots, active: Tensor) -> Tensor:
    """Whether a device that was judged silent stands out of the residual ``left``, [F].

    A wrong noise_var does not do that. Crowded frames do not count: there some devices are always missed, and ``mm``
    does no better.
    """
    matched = row_energy(pilots.operator.adjoint(pilots.slots.from_samples(left)))[:, 0, :, 0]
    matched = matched.unflatten(1, (-1, pilots.modes)).amax(2)
    uncrowded = active.sum(1) * pilots.modes < pilots.operator.symbols / 4
    return uncrowded & ((matched * ~active).amax(1) > _STANDS_OUT * matched.median(1).values)
