"""The exact step, for any pilots: the surrogate's own minimum, which is expectation propagation.

In a basis where the prior is about diagonal, each direction j is a linear problem of its own. With prior means m and
variances gamma, S_j = P diag(gamma_j) P^H + w I and s_nj = p_n^H S_j^-1 p_n,

    u = m + P^H S^-1 (z - P m) / s        noise = 1 / s - gamma

so that u is the channel in Gaussian noise, however alike the pilots are.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.base import Step
from unfolded_mm.estimators.steps.powers import NEGLIGIBLE, likeliest_powers
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.lmmse import Overloaded, PerDirection, Separable, Solver
from unfolded_mm.operations.posterior import tempered
from unfolded_mm.operations.values import Values
from unfolded_mm.system.planes import abs2, marked_first, take_rows, to_complex, to_planes, unit_rows

# With more rows to a block than this, the directions share one decomposition.
_MOST_ROWS, _ROUNDS = 48, 2
# ``Overloaded`` keeps a slots x slots matrix for each row, with at most so many entries in all.
_MOST_ENTRIES = 2**23
# With fewer slots than this, a direction's residual says less of its noise.
_ENOUGH_SLOTS = 16
# An earlier estimate is taken to have used no more than this share of the slots. Its variances stop at this many times
# the noise: more would change nothing but the rounding of m = x - gamma score.
_MOST_LOAD, _MOST_VARIANCE = 0.7, 20


class Shares(NamedTuple):
    """One layer's parameters, each between 0 and 1. The defaults are where training starts.

    Attributes:
        damping, adc_damping: the share of the prior's new message that is taken, and of the ADCs'.
        least_precision: no variance is over the power of u and its noise, divided by this.
        trust: the prior is told the noise that a direction's residual shows beyond 1 / ``trust`` deviations of chance.
        colouring: the solver is told this share, or it would give up the directions that have most left to explain.
        memory: what a direction's noise had above the others' falls to no less than this share in a layer.
        of_signs: signs do not show a signal's amplitude, so this share of 1-bit ADCs' correlated distortion stays.
        of_colour: this share of the noise that some directions have above the others is the prediction's error. The
            ADCs must be told of it, or they only confirm the prediction.
        error, noise, onsager: their odds are factors on the variance that the ADCs are told, on the one that the prior
            is told, and on that of the prior's message.
        load: from an earlier estimate x, the first variances are |x|^2 times the odds of this.
    """

    damping: Any
    adc_damping: Any = 0.8
    least_precision: Any = 1 / 3
    trust: Any = 0.5
    colouring: Any = 0.25
    memory: Any = 0.6
    of_signs: Any = 0.25
    of_colour: Any = 0.5
    error: Any = 0.5
    noise: Any = 0.5
    onsager: Any = 0.5
    load: Any = 0.5


class ExactStep(nn.Module):
    """The learned ``Shares`` of so many ``layers``. Any later layer has the last one's."""

    def __init__(self, layers: int, damping: float) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.tensor(Shares(damping), dtype=torch.float32).logit().repeat(layers, 1))

    def forward(self, like: Tensor) -> list[Shares]:
        return [Shares(*layer) for layer in self.logits.to(like).sigmoid()]


class _Part(NamedTuple):
    """One block of some frames: its solver, and the indices of its rows and of its slots."""

    solver: Solver
    rows: tuple[Tensor, Tensor]
    slots: tuple[Tensor, Tensor]


class Exact(Step):
    """It works on the problem's grid if that is unitary, and otherwise on the DFT beneath it.

    Args:
        shares: of each layer. Any later layer has the last one's.
        start: an earlier estimate to go on from, or the prior variances [F, K, J] of x. Without either it starts from
            the devices' likeliest powers.
        prior: how its variances are kept. ``white`` has one for each row, so that the noise in u is white too.
            ``separable`` fits them as a product over rows and directions. ``full`` keeps them all, where rows are few,
            and ``remembered`` also where slots are.

    Attributes:
        error: the squared error that the prior expects of its last x, [F].
    """

    def __init__(
        self, problem: Problem, shares: Sequence[Shares], prior: str = "full", start: Estimate | Tensor | None = None
    ) -> None:
        self.operator, self._problem, self._shares = problem.pilots.operator, problem, shares
        self._white = prior == "white"
        self._basis = problem.grid if problem.grid.unitary else FourierGrid(problem.capture.array)
        self._leakage = None if problem.grid.unitary else problem.grid.overlap(self._basis, problem.snr)
        self._observation = self._basis.analyse(to_complex(problem.first_observation()))
        # w, [F, slots or 1, 1], and each direction's noise over that, [F, 1, J or 1].
        self._noise = torch.ones_like(problem.thermal[:, 0])
        self._lasting = shares[0].of_signs * self._distortion() if problem.one_bit else 0
        self._floor = torch.ones_like(self._observation.real[:, :1])  # the ADCs' own part of the colour
        # Each direction's share in each antenna, [M or 1, J]. Those of a site favour some, whose noise then differs,
        # though signs cannot show that.
        site = problem.capture.site
        self._mixing = (
            abs2(site.eigen[0]).to(self._floor) if site and not problem.one_bit else self._floor[0] / self._basis.size
        )
        self._colour = self._least_colour()
        self._resuming = isinstance(start, Estimate)
        self._solvers = _solvers(problem, prior, self._resuming)
        if isinstance(start, Estimate):
            self._messages = [problem.rows(start.channels)]
            self.first_llr = start.llr.repeat_interleave(problem.pilots.modes, 1)[:, None, :, None]
            return
        if start is None:
            # Devices that share their angles hide each other, and one with unusual modes rises late.
            negligible = 0 if site or problem.capture.shared_angles else NEGLIGIBLE / problem.pilots.modes**2
            variances, self.first_llr = likeliest_powers(problem, self._observation, negligible)
            start = self._whitened(variances)
        # The prior's message: x, gamma and a score. m = x - gamma score then gives x whatever gamma a solver fits.
        self._messages = [zeros := self._observation.new_zeros(start.shape), start, zeros]

    def start(self) -> Tensor | None:
        return to_planes(self._basis.analyse(self._messages[0])) if self._resuming else None

    def prepare(self, layer: int, alive: Tensor) -> None:
        self._alive, self._now = alive[:, 0], self._shares[min(layer, len(self._shares) - 1)]

    def descent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if resumed := self._resuming:
            self._resume(to_complex(y))
        (x, given, score), now = self._messages, self._now
        weights, colour = self._noise.rsqrt().expand(-1, self._observation.shape[1], -1), self._colour
        parts = list(self._parts(weights))
        variances, precision, noise = (torch.ones_like(given) for _ in range(3))
        free = torch.ones_like(self._observation.real)  # the diagonal of S^-1 times the noise, averaged over each block
        for solver, rows, slots in parts:
            variances[rows], precision[rows], noise[rows] = solver.variances, solver.precision, solver.noise
            free[slots] = 1 - solver.freedom / slots[1].shape[1]
        means = (x - variances * colour * score) * self._alive
        prediction = to_complex(self.operator.apply(to_planes(means)))

        def solved() -> tuple[Tensor, Tensor]:
            residual = (self._observation - prediction) * weights
            left, matched = torch.zeros_like(residual), torch.zeros_like(means)
            for solver, rows, slots in parts:
                left[slots], matched[rows] = solver(residual[slots])
            return left, matched

        before = self._noise
        if self._problem.cells is not None and not resumed:
            self._relinearise(solved()[0], free, parts)
        left, matched = solved()
        # The noise is raised by as much as the residual has more power than expected.
        residual_power, expected_power = abs2(left).sum(1, keepdim=True), free.sum(1, keepdim=True)
        measured = (min((left.shape[1] - 1) / _ENOUGH_SLOTS, 1) * residual_power / expected_power).detach()
        self._colour = (now.colouring * measured).maximum(now.memory * colour).maximum(self._least_colour())
        sure = measured / (1 + expected_power.detach().rsqrt() / now.trust)
        excess = (residual_power / self._colour).sum(2, keepdim=True) / expected_power.sum(2, keepdim=True)
        excess = excess.maximum((self._noise / before).mean(1, keepdim=True))
        excess = excess * _odds(now.noise) * self._colour.maximum(colour).maximum(sure)
        self._u = means + matched * (1 / precision)  # a complex division takes several times as long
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
        slope = tempered(gain, slope)
        self.error = (noise * slope * self._alive).detach().sum((1, 2))
        # A larger variance changes nothing but the rounding of m = x - gamma score.
        variances = _odds(self._now.onsager) * noise * _odds(slope.clamp(1e-6, 1 - 1e-3))
        variances = variances.minimum(self._whitened(abs2(u) + noise) / self._now.least_precision)
        score = (u - x) * (1 / noise)
        if self._leakage is not None:
            # The denoiser's variances jump between layers, and it is then better to damp m itself than its parts.
            x = x - (1 - self._now.damping) * (variances - self._messages[1]) * (score - self._messages[2])
        messages = zip(self._messages, (x, variances, score), strict=True)
        self._messages = [_damped(old, new, self._now.damping) for old, new in messages]

    def row_noise(self) -> Tensor:
        return self._u_noise.mean(-1, keepdim=True)[:, None]

    def restrict(self, devices: Tensor) -> None:
        super().restrict(devices)
        self._messages = [take_rows(part[:, None], devices)[:, 0] for part in self._messages]

    def _whitened(self, values: Tensor) -> Tensor:
        return values.mean(2, keepdim=True).expand_as(values) if self._white else values

    def _resume(self, x: Tensor) -> None:
        """Find the messages that have the posterior mean ``x`` [F, K, J].

        With the leverage h, the mean of diag(I - w S^-1), the other slots predict each one's signal as
        p - (z - p) h / (1 - h), where p = P x, with the variance w h / (1 - h). The ADCs' answer is the next z and w.
        """
        variances, self._resuming = abs2(x) * _odds(self._now.load), False
        signal = to_complex(self.operator.apply(to_planes(x)))
        for _ in range(0 if self._problem.cells is None else 2 + self._problem.one_bit):
            noise = self._noise.mean(1, keepdim=True)
            load = (variances / (variances + noise)).sum(1, keepdim=True).mean(2, keepdim=True) / signal.shape[1]
            odds = _odds(load.clamp_max(_MOST_LOAD))
            cavity = self._basis.synthesise(signal.lerp(self._observation, -odds.to(signal)))
            self._ask_adcs(cavity, odds * noise * _odds(self._now.error), 1)
        score = to_complex(self.operator.adjoint(to_planes((self._observation - signal) * (1 / self._noise))))
        self._messages = [x, variances.minimum(_MOST_VARIANCE * self._noise.mean(1, keepdim=True)), score]

    def _least_colour(self) -> Tensor:
        return self._floor + self._lasting / self._noise.mean(1, keepdim=True)

    @torch.no_grad()
    def _distortion(self) -> Tensor:
        """Each direction's excess, as antennas with alike inputs distort alike: rho |rho|^2, by Bussgang's series."""
        samples = unit_rows(to_complex(self._problem.observation).mT)
        rho = samples @ samples.mH
        # What is no more than chance among the samples at hand is left out.
        shared = self._basis.analyse(self._basis.analyse((rho * (abs2(rho) - 2 / samples.shape[2]).relu()).mT).mH)
        return (1 - self._problem.thermal[:, 0]).relu() * (shared.diagonal(dim1=1, dim2=2).real[:, None] - 1).relu()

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
                        kind(columns, self._messages[1][at] / self._colour[chosen] * used[..., None]),
                        at,
                        (frames, slots[None]),
                    )

    def _relinearise(self, left: Tensor, free: Tensor, parts: list[_Part]) -> None:
        """About z - S^-1 (z - P m) / diag(S^-1), which is each slot's signal as the other slots predict it."""
        colour, pilots, basis = self._colour, self._problem.pilots, self._basis
        kept, errors = (free / colour).mean(1, keepdim=True), (1 - free.mean(1, keepdim=True)).clamp_min(1e-9) * colour
        mean, error = kept.mean(2, keepdim=True), errors.mean(2, keepdim=True)
        excess = (abs2(left / colour).mean((1, 2), keepdim=True) / mean).clamp_min(1)
        share, own, profile = (each @ self._mixing.T for each in (kept, self._floor, errors / error))
        if pilots.slots.crest is not None or pilots.bursty:
            by_slot = torch.ones_like(free[..., :1])
            for solver, _, slots in parts:
                by_slot[slots] = 1 - solver.leverage()
            share = by_slot * share * (colour.reciprocal().mean(2, keepdim=True) / mean)
        share = share.clamp_min(1e-4)
        variance = (excess / (share * own) - 1).mean(2, keepdim=True) / (profile / own).mean(2, keepdim=True)
        coloured = (colour - self._least_colour()).relu().mean(2, keepdim=True)
        variance = _odds(self._now.error) * variance.maximum(error) + self._now.of_colour * coloured
        cavity = basis.synthesise(self._observation) - basis.synthesise(left / colour) * (self._noise.sqrt() / share)
        self._ask_adcs(
            cavity,
            variance * self._noise,
            self._now.adc_damping,
            profile[:, None] if len(self._mixing) > 1 else None,
        )

    def _ask_adcs(
        self, cavity: Tensor, variance: Tensor, damping: Tensor | float, profile: Tensor | None = None
    ) -> None:
        """Take their message, a new z and w, about a signal at the antennas that is CN(``cavity``, ``variance``)."""
        observation, noise = self._problem.relinearised(to_planes(cavity), variance[:, None], profile)
        self._observation = _damped(self._observation, self._basis.analyse(to_complex(observation)), damping)
        noise = _damped(self._noise * self._floor, (noise if profile is None else noise @ self._mixing)[:, 0], damping)
        self._noise = noise.reciprocal().mean(2, keepdim=True).reciprocal()
        self._floor = (noise / self._noise).mean(1, keepdim=True).detach()


def _odds(share: Any) -> Any:
    return share / (1 - share)


def _damped(old: Tensor, new: Tensor, damping: Tensor | float) -> Tensor:
    return old + damping * (new - old)


def _solvers(
    problem: Problem, prior: str, resuming: bool
) -> list[tuple[Callable[[Tensor, Tensor], Solver], int, float]]:
    """Each kind, with the fewest and the most rows that it takes."""
    matched = partial(Separable, rounds=_ROUNDS)
    if prior == "remembered":
        most = _MOST_ENTRIES // problem.pilots.operator.blocks()[1].shape[1] ** 2
        return [(Overloaded, 0, most), (matched, most + 1, math.inf)]
    if prior != "full":
        return [(Separable if prior == "white" else matched, 0, math.inf)]
    # Among many undecided rows with like pilots, a fit that keeps the mean gains can diverge.
    return [(PerDirection, 0, _MOST_ROWS), (matched if resuming else Separable, _MOST_ROWS + 1, math.inf)]
