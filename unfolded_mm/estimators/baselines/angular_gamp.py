"""GAMP in the angular domain, with the exact ADC channel and a sparse prior that EM learns from each frame."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.errors import check_integer, check_number
from unfolded_mm.estimators.base import Estimate, patched
from unfolded_mm.estimators.baselines.angular_frame import AngularFrame
from unfolded_mm.estimators.baselines.angular_prior import AngularPrior, Learned
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.stack import Stack
from unfolded_mm.estimators.steps.gradient import BussgangTerm, misfit
from unfolded_mm.estimators.steps.powers import NEGLIGIBLE, likeliest_powers
from unfolded_mm.estimators.working_set import RULED_OUT, Iterate, WorkingSet
from unfolded_mm.limits import MAX_ITERATIONS
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import energy, per_frame, power, to_complex

# An angle's step shrinks by the first factor when it undoes this share of the one before, or else grows by the second.
_SHORTER, _LONGER, _UNDONE, _LEAST_RENEWAL = 0.7, 1.1, 0.3, 0.05
# A predicted variance is raised to this share of the measured one: a frame's, and that of one angle, which is noisier.
_OF_FRAME, _OF_ANGLE = 0.75, 0.4
# No frame stops in the first iterations, and no device is dropped. Later those below this log ratio are.
_PATIENCE, _RULED_OUT = 4, -12.0
# A frame that leaves this many times the noise is run again, at half the pace and with this much patience.
_UNEXPLAINED, _MORE_PATIENCE = 1.5, 24
# A linear array of this many antennas gains nothing from the finer of these grids.
_LONG, _COARSE, _FINE = 64, 1.25, 1.5
# GAMP diverges on a frame with more vectors per antenna. A ring needs more, and the DFT gives its phase modes.
_MOST_REDUNDANCY = 3.0
# Orthogonal pilots of up to this length take that many steps of EM, and no GAMP.
_SHORT, _EM_STEPS = 8, 6


class AngularGAMP(Stack):
    """``angular_gamp``: one GAMP per angle, between ``AngularPrior`` and the ADCs. Nothing in it is trained.

    Each angle has its own variance, because only the devices that arrive from it interfere there.

    Args:
        iterations: the most that are run.
        damping: the least share of the old state that an iteration keeps. An angle that oscillates keeps more.
        tolerance: a frame stops once the energy of its step is below this share of its posterior variance.
        oversampling: angles per antenna along each axis. By default 1.25 for a long linear array, and else 1.5.
    """

    name = "angular_gamp"

    def __init__(
        self, *, iterations: int = 200, damping: float = 0.1, tolerance: float = 1e-3, oversampling: float | None = None
    ) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        check_number("damping", damping, 0, 0.999)
        check_number("tolerance", tolerance)
        if oversampling is not None:
            check_number("oversampling", oversampling, 1, 2)
        self.iterations, self.renewal = iterations, 1 - damping
        self.tolerance, self.oversampling = tolerance, oversampling

    def problem(self, capture: Capture, pilots: Pilots) -> Problem:
        frame = None if capture.geometry is None or capture.on_lattice else AngularFrame(capture.geometry)
        if frame is not None and frame.norm <= _MOST_REDUNDANCY:
            return Problem.of(capture, pilots, frame)
        long = max(capture.array) == capture.antennas >= _LONG
        grid = FourierGrid(capture.array, self.oversampling or (_COARSE if long else _FINE))
        return Problem.of(capture, pilots, grid)

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        problem = self.problem(capture, pilots)
        estimate, left = _outcome(self.iterates(problem))
        again = ~(left < _UNEXPLAINED)
        if not again.any():
            return estimate
        problem = self.problem(capture.select(again), pilots.select(again))
        second, less = _outcome(self.iterates(problem, 2, _MORE_PATIENCE))
        better = less < left[again]
        return patched(estimate, again.masked_scatter(again, better), second.select(better))

    def iterates(self, problem: Problem, slowdown: int = 1, patience: int = _PATIENCE) -> Iterator[Iterate]:
        """The state after each iteration, which renews at most the share (1 - damping) / ``slowdown`` of it."""
        data, prior, pace = BussgangTerm(problem), AngularPrior.of(problem), self.renewal / slowdown
        if _few_and_orthogonal(problem):
            yield from _one_by_one(problem, data, prior, min(self.iterations, _EM_STEPS))
            return
        devices, learned = WorkingSet(problem, data), prior.start()
        x = centre = change = result = problem.zeros()
        # The gain control's reading says how much power this frame holds, which the activity ratio does not.
        signal = problem.signal_power
        variance = learned.power * signal * problem.observation.shape[2] / problem.snr.sum(2, keepdim=True)
        if not problem.pilots.nearly_iid:
            # Among pilots that are alike, GAMP spreads a device's signal over its neighbours. So those go first.
            angles = FourierGrid(problem.capture.array).analyse(to_complex(problem.first_observation()))
            start, llr = likeliest_powers(problem, angles, NEGLIGIBLE)
            devices.record(llr)
            variance = start.mean(2, keepdim=True)[:, None].expand_as(variance)
            x, variance, *rest = devices.rule_out(llr < RULED_OUT, x, variance, *learned)
            centre, change, result, variance, learned = x, x, x, devices.mask(variance), Learned(*rest)
        score, spread = data.operator.apply(x), data.operator.slot_sums(variance)
        observation, noise = _through_adcs(problem, score, spread.mean(3, keepdim=True))
        renewal, stopped = torch.ones_like(x[:, :1, :1]), torch.zeros_like(signal, dtype=torch.bool)

        for index in range(self.iterations):
            operator = data.operator
            spread = spread.lerp(operator.slot_sums(variance), renewal)
            prediction = torch.addcmul(operator.apply(x), spread, score, value=-1)
            if index:  # the ADCs are told what the angles know, less what they themselves said
                information = 1 / (spread + noise)
                total = 1 / information.mean(3, keepdim=True)
                cavity = observation.lerp(prediction, information * total)
                observation, noise = _through_adcs(problem, cavity, (total - noise).clamp_min(1e-6))
            residual = observation - prediction
            least = (_OF_FRAME * _mean(power(residual)) - _mean(noise)).minimum(signal)
            spread = spread + (least - _mean(spread)).relu()
            information = 1 / (spread + noise)
            score, centre = score.lerp(residual * information, renewal), centre.lerp(x, renewal)

            step = 1 / operator.row_means(information)
            u = torch.addcmul(centre, step, operator.adjoint(score))
            measured = operator.row_means(operator.pooled(score.square())) * step.square()
            gain, width, llr, learned = prior.posterior(learned, power(u), step.maximum(_OF_ANGLE * measured))
            update, variance = devices.mask(u * gain), devices.mask(width * step)

            before, change, x = change, update - x, update
            undone = (change * before).sum((1, 2), keepdim=True) < -_UNDONE * before.square().sum((1, 2), keepdim=True)
            settled = energy(change / renewal) < self.tolerance * variance.sum((1, 2, 3))
            renewal = torch.where(undone, _SHORTER * renewal, _LONGER * renewal).clamp(min(_LEAST_RENEWAL, pace), pace)

            previous, result = result, torch.where(stopped, result, x)
            devices.record(llr, ~stopped[:, 0, 0])
            yield devices.iterate(result, previous)
            if index < patience:
                continue
            stopped = stopped | per_frame(settled)
            if stopped.all():
                return
            x, centre, change, result, variance, *rest = devices.rule_out(
                (llr < _RULED_OUT) & ~stopped, x, centre, change, result, variance, *learned
            )
            x, variance, learned = devices.mask(x), devices.mask(variance), Learned(*rest)


def _few_and_orthogonal(problem: Problem) -> bool:
    if problem.capture.band is not None or not problem.capture.devices <= problem.capture.pilot_length <= _SHORT:
        return False
    matrix = problem.pilots.matrix
    return bool((matrix.mH @ matrix).triu(1).abs().max() < 1e-3)


def _one_by_one(problem: Problem, data: BussgangTerm, prior: AngularPrior, iterations: int) -> Iterator[Iterate]:
    """GAMP has too little to average over. Each device's matched filter says all that Bussgang's model does."""
    devices, learned, x = WorkingSet(problem, data), prior.start(), problem.zeros()
    u = problem.grid.to_angles(data.operator.adjoint(problem.first_observation()))
    for _ in range(iterations):
        gain, _, llr, learned = prior.posterior(learned, power(u) * problem.grid.norm, torch.ones_like(problem.snr))
        previous, x = x, u * gain
        devices.record(llr)
        yield devices.iterate(x, previous)


def _through_adcs(problem: Problem, cavity: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """What the ADCs add to a signal that is CN(``cavity``, ``variance``), as an observation by angle and its noise.

    A grid of G angles is the DFT of an array of G antennas, of which M are seen. The others say nothing, which makes
    the mean information smaller by the grid's ``norm``.
    """
    grid = problem.grid
    prediction = grid.to_antennas(cavity)
    observation, noise = problem.pilots.slots.from_samples(problem.observation), torch.ones_like(variance)
    # Told too small a variance, the cells would confirm any prediction. The linear model shows how far off it is.
    unexplained = _mean(power(problem.weighted(observation - prediction))) - 1 / _OF_FRAME
    variance = variance + (unexplained - _mean(variance)).relu()
    if problem.cells is not None:
        observation, noise = problem.relinearised(prediction, variance)
    innovation = grid.to_angles(observation - prediction)
    return torch.add(cavity, innovation, alpha=grid.norm), (grid.norm * (noise + variance) - variance).clamp_min(1e-12)


def _outcome(iterates: Iterator[Iterate]) -> tuple[Estimate, Tensor]:
    """The last estimate, and the power that it leaves [F]. A frame that fits worse than zero is reported as silent."""
    last = deque(iterates, maxlen=1)[0]
    problem = last.problem
    left, whole = misfit(problem, last.operator, last.x), energy(problem.weighted(problem.observation))
    sound = (left <= 1.01 * whole) & last.llr.isfinite().all(1)
    x, llr = last.x.where(per_frame(sound), 0), last.llr.where(sound[:, None], -abs(problem.log_odds))
    return replace(last, x=x, llr=llr).estimate(), left.where(sound, whole) / problem.observation[0, 0].numel()


def _mean(planes: Tensor) -> Tensor:
    return planes.mean((2, 3), keepdim=True)
