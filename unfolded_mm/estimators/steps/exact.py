"""The exact step, for any pilots: the surrogate's own minimum, which is expectation propagation.

In a basis where the prior is about diagonal, each direction j is a linear problem of its own. With prior means m and
variances gamma, S_j = P diag(gamma_j) P^H + w I and s_nj = p_n^H S_j^-1 p_n,

    u = m + P^H S^-1 (z - P m) / s        noise = 1 / s - gamma

so that u is the channel in Gaussian noise, however alike the pilots are.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.estimators.steps.powers import NEGLIGIBLE, likeliest_powers
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.lmmse import PerDirection, Separable, Solver, Split
from unfolded_mm.operations.values import Values
from unfolded_mm.system.planes import abs2, marked_first, take_rows, to_complex, to_planes, unit_rows

# With more rows to a block than this, the directions share one decomposition.
_MOST_ROWS = 48
# One covariance for all devices makes their variances separable, but for undecided devices in its strong directions.
# So with more rows than this, only that many directions are solved on their own.
_MOST_ROWS_AT_SITE, _STRONGEST = 12, 6
# The share of the ADCs' message that a layer renews.
_ADC_RENEWAL = 0.8
# Of what a prior's slope has over its gain, this share counts, up to that share of 1 - gain. More would oscillate.
_OF_EXCESS, _MOST_EXCESS = 0.3, 0.5
# No variance is over this many times the power of u and its noise.
_MOST_VARIANCE = 3.0
# The prior is told the noise that a direction's residual shows beyond so many deviations of chance. The solver is told
# only this share, or it would give up the directions in which it has most left to explain. With fewer slots than
# this, both are told less.
_DEVIATIONS, _OF_DIRECTION, _ENOUGH_SLOTS = 2.0, 0.25, 16
# What a direction's noise had above the others' falls to no less than this share in a layer.
_FADING = 0.6
# Signs do not show a signal's amplitude, however many antennas see it. So this share of that distortion stays.
_OF_SIGNS = 0.25
# Of the noise that some directions have above the others, this share is the prediction's error. The ADCs must be told
# of it, or they only confirm the prediction.
_OF_COLOUR = 0.5
# With pilots in bursts, no symbol's signal is taken to be known better than this share of the mean error.
_QUIETEST = 0.1


class _Part(NamedTuple):
    """One block of some frames: its solver, and the indices of its rows and of its slots."""

    solver: Solver
    rows: tuple[Tensor, Tensor]
    slots: tuple[Tensor, Tensor]


class Exact(Step):
    """It works on the problem's grid if that is unitary, and otherwise on the DFT beneath it.

    Args:
        renewal: the share of the prior's message that a layer renews.
    """

    def __init__(self, problem: Problem, renewal: float) -> None:
        self.operator, self._problem, self._renewal = problem.pilots.operator, problem, renewal
        self._basis = problem.grid if problem.grid.unitary else FourierGrid(problem.capture.array)
        self._leakage = None if problem.grid.unitary else problem.grid.overlap(self._basis, problem.snr)
        # A basis that keeps the antennas apart lets each have its own noise. On any other they are weighted.
        floor = None if problem.precision is None else self._basis.direction_powers(1 / problem.precision[:, 0])
        slots = problem.first_observation() if floor is None else problem.pilots.slots.from_samples(problem.observation)
        self._observation = self._basis.analyse(to_complex(slots))
        self._floor = torch.ones_like(problem.thermal[:, 0]) if floor is None else floor  # the ADCs' part of the colour
        self._noise = torch.ones_like(problem.thermal[:, 0])  # w, [F, slots or 1, 1]
        self._colour = self._distortion(problem)  # each direction's noise over w, [F, 1, J]
        self._least = _OF_SIGNS * problem.one_bit * (self._colour - 1)
        self._colour = self._colour * self._floor
        # Devices that share their angles hide each other, and one whose modes are unlike the nominal ones rises late.
        shared = problem.capture.shared_angles or problem.capture.site is not None
        self._solvers = _solvers(problem)
        negligible = 0 if shared else NEGLIGIBLE / problem.pilots.modes**2
        variances, self.first_llr = likeliest_powers(problem, self._observation * self._colour.rsqrt(), negligible)
        self._variances = variances * self._colour
        # The prior's message is m = x - gamma score. It then keeps to x whatever gamma a solver fits.
        self._means = self._score = self._observation.new_zeros(self._variances.shape)

    def prepare(self, layer: int, alive: Tensor) -> None:
        self._alive = alive[:, 0]

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        weights, colour = self._noise.rsqrt().expand(-1, self._observation.shape[1], -1), self._colour
        parts = list(self._parts(weights))
        variances, precision, noise = (torch.ones_like(self._variances) for _ in range(3))
        free = torch.ones_like(self._observation.real)  # the diagonal of S^-1 times the noise, averaged over each block
        for solver, rows, slots in parts:
            variances[rows], precision[rows], noise[rows] = solver.variances, solver.precision, solver.noise
            free[slots] = 1 - solver.freedom / slots[1].shape[1]
        means = (self._means - (variances * colour - self._variances) * self._score) * self._alive
        prediction = to_complex(self.operator.apply(to_planes(means)))

        def solved() -> tuple[Tensor, Tensor]:
            residual = (self._observation - prediction) * weights
            left, matched = torch.zeros_like(residual), torch.zeros_like(means)
            for solver, rows, slots in parts:
                left[slots], matched[rows] = solver(residual[slots])
            return left, matched

        before = self._noise
        if self._problem.cells is not None:
            self._relinearise(solved()[0], free, parts)
        left, matched = solved()
        # The noise is raised by what the residual shows beyond its due.
        shown, due = abs2(left).sum(1, keepdim=True), free.sum(1, keepdim=True)
        measured = (min((left.shape[1] - 1) / _ENOUGH_SLOTS, 1) * shown / due).detach()
        self._colour = (_OF_DIRECTION * measured).maximum(_FADING * colour).maximum(self._least_colour()).detach()
        sure = measured / (1 + _DEVIATIONS * due.detach().rsqrt())
        excess = (shown / self._colour).sum(2, keepdim=True) / due.sum(2, keepdim=True)
        excess = excess.maximum((self._noise / before).mean(1, keepdim=True))
        excess = excess * self._colour.maximum(colour).maximum(sure)
        self._u = means + matched / precision
        self._u_noise = torch.where(self._alive, noise, 0).maximum(before.amin(1, keepdim=True)) * excess
        if self._leakage is None:
            return to_planes(self._u) - y, self._u_noise[:, None]
        grid = self._problem.grid
        descent = grid.to_angles(to_planes(self._basis.synthesise(self._u)) - grid.to_antennas(y))
        return descent, (self._u_noise @ self._leakage)[:, None]

    def feed_back(self, x: Tensor, shrinkage: Shrinkage, length: Tensor, values: Values) -> None:
        assert shrinkage.slope is not None
        u, noise, x, gain, slope = self._u, self._u_noise, to_complex(x), shrinkage.gain[:, 0], shrinkage.slope[:, 0]
        if self._leakage is not None:
            x = self._basis.analyse(self._problem.grid.synthesise(x))
            gain, slope = gain @ self._leakage.T, slope @ self._leakage.T
        slope = gain + (_OF_EXCESS * (slope - gain)).minimum(_MOST_EXCESS * (1 - gain))
        variances = noise * slope.clamp_min(1e-6) / (1 - slope).clamp_min(1e-6)
        variances, score = variances.minimum(_MOST_VARIANCE * (abs2(u) + noise)), (u - x) / noise
        self._means = self._means.lerp(x - variances * score, self._renewal)
        self._variances = self._variances.lerp(variances, self._renewal)
        self._score = self._score.lerp(score, self._renewal)

    def row_noise(self) -> Tensor:
        return self._u_noise.mean(-1, keepdim=True)[:, None]

    def restrict(self, devices: Tensor) -> None:
        super().restrict(devices)
        state = self._means, self._variances, self._score
        self._means, self._variances, self._score = (take_rows(part[:, None], devices)[:, 0] for part in state)

    def _least_colour(self) -> Tensor:
        return self._floor + self._least / self._noise.mean(1, keepdim=True)

    @torch.no_grad()
    def _distortion(self, problem: Problem) -> Tensor:
        """Antennas with alike inputs distort alike. By the leading term of Bussgang's series, that is rho |rho|^2."""
        samples = unit_rows(to_complex(problem.observation).mT)
        rho = samples @ samples.mH
        # What is no more than chance among the samples at hand is left out.
        shared = self._basis.analyse(self._basis.analyse((rho * (abs2(rho) - 2 / samples.shape[2]).relu()).mT).mH)
        distortion = (1 - problem.thermal[:, 0]).relu()
        return 1 + distortion * (shared.diagonal(dim1=1, dim2=2).real[:, None] - 1).relu()

    def _parts(self, weights: Tensor) -> Iterator[_Part]:
        """Each frame's own number of rows decides its solver, so that it does not depend on the frames beside it."""
        for block, (rows, slots) in enumerate(zip(*self.operator.blocks(), strict=True)):
            matrix, alive = self.operator.block(block) * weights[:, slots], self._alive[:, rows, 0]
            counts = alive.sum(1)
            for kind, fewest, most in self._solvers:
                if len(frames := (chosen := (counts >= fewest) & (counts <= most)).nonzero()):
                    order, used = marked_first(alive[chosen])
                    at, columns = (frames, rows[order]), matrix.mT[frames, order].mT * used[:, None]
                    yield _Part(
                        kind(columns, self._variances[at] / self._colour[chosen] * used[..., None]),
                        at,
                        (frames, slots[None]),
                    )

    def _relinearise(self, left: Tensor, free: Tensor, parts: list[_Part]) -> None:
        """About z - S^-1 (z - P m) / diag(S^-1), which is each slot's signal as the other slots predict it."""
        colour, basis, bursty = self._colour, self._basis, self._problem.pilots.bursty
        kept = (free / colour).mean(1, keepdim=True)
        excess = (abs2(left / colour).mean((1, 2), keepdim=True) / kept.mean(2, keepdim=True)).clamp_min(1)
        share, own = basis.antenna_powers(kept), basis.antenna_powers(self._floor.expand_as(kept))
        if share is None or own is None:
            share, own = kept.mean(2, keepdim=True), self._floor
        if self._problem.pilots.slots.crest is not None or bursty:
            by_slot = torch.ones_like(free[..., :1])
            for solver, _, slots in parts:
                by_slot[slots] = 1 - solver.leverage()
            share = by_slot * share * (colour.reciprocal().mean(2, keepdim=True) / kept.mean(2, keepdim=True))
        share, errors = share.clamp_min(1e-4 / own), (1 - free.mean(1, keepdim=True)).clamp_min(1e-9) * colour
        cavity = basis.synthesise(self._observation) - basis.synthesise(left / colour) * (self._noise.sqrt() / share)
        profile = basis.antenna_powers((errors / errors.mean(2, keepdim=True))[:, None])
        weight = 1 if profile is None else (profile[:, 0] / own).mean(2, keepdim=True)
        variance = (excess / (share * own) - 1).mean(2, keepdim=True) / weight
        variance = variance.maximum(errors.mean(2, keepdim=True) * (_QUIETEST if bursty else 1)) * self._noise
        variance = variance + _OF_COLOUR * (colour - self._least_colour()).relu().mean(2, keepdim=True) * self._noise
        observation, noise = self._problem.relinearised(to_planes(cavity), variance[:, None], profile)
        self._observation = self._observation.lerp(basis.analyse(to_complex(observation)), _ADC_RENEWAL)
        by_direction = basis.direction_powers(noise[:, 0])
        noise = (self._noise * self._floor).lerp(noise[:, 0] if by_direction is None else by_direction, _ADC_RENEWAL)
        self._noise = noise.reciprocal().mean(2, keepdim=True).reciprocal()
        self._floor = (noise / self._noise).mean(1, keepdim=True).detach()


def _solvers(problem: Problem) -> list[tuple[Callable[[Tensor, Tensor], Solver], int, float]]:
    """Each kind, with the fewest and the most rows that it takes."""
    site, rest = problem.capture.site, (Separable, _MOST_ROWS + 1, math.inf)
    if site is None or len(site.weights) > 1 or site.antennas <= 2 * _STRONGEST:
        return [(PerDirection, 0, _MOST_ROWS), rest]
    split = partial(Split, own=_STRONGEST)
    return [(PerDirection, 0, _MOST_ROWS_AT_SITE), (split, _MOST_ROWS_AT_SITE + 1, _MOST_ROWS), rest]
