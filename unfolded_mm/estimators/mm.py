"""The classic estimator: the paper's update, with safeguards that make it work without tuning."""

import math
from collections.abc import Iterator

import torch

from unfolded_mm.errors import check_flag, check_integer, check_number
from unfolded_mm.estimators.annealing import JUDGED, SETTLED, WEAK, AnnealedPrior, InflatedTerm, shares_at
from unfolded_mm.estimators.classic import ClassicMM
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.screening import SCREENED, screen
from unfolded_mm.estimators.working_set import RULED_OUT, Iterate, WorkingSet
from unfolded_mm.limits import MAX_ITERATIONS
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.system.planes import per_frame

# The shares of the run at which the majoriser is tightened to the devices that are left.
_TIGHTENED = (0.6, 0.75)


class MM(ClassicMM):
    """``mm``. It differs from Algorithm 1 in six ways.

    1. Every device starts active, and is first judged halfway through. At x = 0 all would be judged silent.
    2. epsilon and b are in units of v_n, the noise of device n's matched filter. b also follows the device's own
       power at first, so that the angles of one device rise or fade together.
    3. While the residual is large the noise is inflated. Otherwise, at high SNR, the prior could not move x.
    4. J_n is in proportion to g_n, and the surrogate is built at an extrapolated point (Nesterov's momentum).
    5. Devices that are ruled out are dropped, and J is tightened to those that are left.
    6. A device too weak for its x to rise above the noise is judged by its matched filter instead.

    Args:
        iterations: the length of the schedule. The default grows with sqrt(lambda_max), and is 48 for the paper.
        momentum: the most extrapolation that is used.
        prune: whether to do step 5.
        screen: whether step 5 may start early, in a frame whose verdict is plain.
        fused: has no effect. Products take most of the time, and kernels for the rest gain under a fifth.
    """

    name, centroids = "mm", True

    def __init__(
        self,
        *,
        iterations: int | None = None,
        tolerance: float = 1e-4,
        momentum: float = 0.87,
        prune: bool = True,
        covariance: str = "diagonal",
        grid: str = "dft",
        oversampling: float = 1.0,
        compile: bool = False,
        screen: bool = True,
        fused: bool = True,
    ) -> None:
        super().__init__(tolerance, covariance, grid, oversampling, compile)
        if iterations is not None:
            check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        check_number("momentum", momentum, 0, 0.999)
        check_flag("prune", prune)
        check_flag("screen", screen)
        check_flag("fused", fused)
        self.iterations, self.momentum, self.prune = iterations, momentum, prune
        self.screen = screen

    def iterates(self, problem: Problem) -> Iterator[Iterate]:
        data = InflatedTerm(problem)
        devices = WorkingSet(problem, data)
        step = 1 / (per_frame(problem.pilots.curvature) * data.stiffness)
        iterations = self.iterations or min(max(8 * round(2.2 / math.sqrt(step.detach().min())), 48), 240)
        tightened = {int(share * iterations) for share in _TIGHTENED} if self.prune else set()
        screens = self.prune and self.screen and problem.capture.band is None
        screened = {int(share * iterations) for share in SCREENED} if screens else set()
        x = previous = problem.zeros()
        snr, stopped = problem.snr, x.new_zeros(len(x), dtype=torch.bool)
        any_weak = bool((Pooling(problem.pilots.modes).largest(snr) < WEAK).any())

        for index in range(iterations):
            progress = index / iterations if index + 1 < iterations else 1.0
            if index in tightened:
                bound = per_frame(data.operator.curvature_bound(devices.alive))
                step = step.maximum(1 / (bound * data.stiffness))
            data.anneal(progress, devices.alive)
            y = x.lerp(previous, -min(self.momentum, index / (index + 3)))
            pooling = Pooling.of(snr, problem.pilots.modes)
            weak = devices.alive & (pooling.largest(snr) < WEAK) if any_weak else None
            judged, shares = progress >= JUDGED, shares_at(progress, x)
            prior = AnnealedPrior(judged, shares, snr, problem.log_odds, weak, problem.grid.norm, pooling)
            update, shrinkage = self.layer(y, data, prior, step)
            devices.record(shrinkage.llr, ~stopped[:, None] if progress >= SETTLED else None)
            if progress >= SETTLED:
                update, stopped = self.stop(x, devices.mask(update), stopped, snr)
            previous, x = x, update

            if self.prune and progress > JUDGED:
                silent = (shrinkage.llr < RULED_OUT) & ~per_frame(stopped)
                x, previous, snr = devices.rule_out(silent, x, previous, snr)
            elif index in screened:
                silent, llr = screen(x, shrinkage.llr, devices.alive, data, prior)
                devices.record(llr)
                x, previous, snr = devices.rule_out(silent, x, previous, snr)
            x, previous = devices.mask(x), devices.mask(previous)
            yield devices.iterate(x, previous)
            if stopped.all():
                return
