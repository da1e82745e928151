"""What the message-passing baselines share: damping, the Bernoulli-Gaussian prior, and a guard on divergence."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.errors import check_integer, check_number
from unfolded_mm.estimators.base import Estimate, Estimator, pilots_of
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.limits import MAX_ITERATIONS
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import abs2, energy

# A frame that diverges is run again with this share of the step, at most this often.
_SLOWER, _RETRIES = 0.4, 2
TOLERANCE = 5e-4
# A frame whose moves have not become smaller for this many iterations will not converge.
_PATIENCE = 30


class Iterative(Estimator):
    """A baseline that iterates. A subclass implements ``states``.

    A frame that ends with a worse fit than zero is run again with more damping. If that fails too it is
    reported as silent.

    Args:
        iterations: the most that are run.
        tolerance: a frame stops once ||x - previous x|| <= tolerance ||x||. With 0 every iteration is run.
        damping: the share of the old state that each iteration keeps.
    """

    def __init__(self, *, iterations: int = 300, damping: float = 0.15, tolerance: float = TOLERANCE) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        check_number("damping", damping, 0, 0.999)
        check_number("tolerance", tolerance)
        self.iterations, self.renewal, self.tolerance = iterations, 1 - damping, tolerance

    def states(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        """After each iteration, the channel rows [F, K, M] and log ratios [F, K, 1], in the problem's units."""
        raise NotImplementedError

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        problem = Problem.of(capture, pilots)
        rows, llr = self._run(problem, _RETRIES)
        return problem.estimate(rows, llr[:, :: pilots.modes, 0])

    def trace(self, capture: Capture) -> Iterator[Estimate]:
        self.check_waveform(capture)
        problem = Problem.of(capture, pilots_of(capture))
        for rows, llr in self._until_settled(problem):
            yield problem.estimate(rows, llr[:, :: problem.pilots.modes, 0])

    def _until_settled(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        """``states``, with each frame held from when it converges or stalls."""
        states = self.states(problem)
        rows, llr = next(states)
        least = abs2(rows).sum((1, 2))
        stopped, idle = torch.zeros_like(least, dtype=torch.bool), torch.zeros_like(least)
        yield rows, llr
        for new_rows, new_llr in states:
            moved = abs2(new_rows - rows).sum((1, 2))
            held = stopped[:, None, None]
            rows, llr = torch.where(held, rows, new_rows), torch.where(held, llr, new_llr)
            yield rows, llr
            if self.tolerance:
                idle, least = (idle + 1) * ~(moved < least), least.minimum(moved)
                stopped = stopped | (moved <= self.tolerance**2 * abs2(rows).sum((1, 2))) | (idle >= _PATIENCE)
                if stopped.all():
                    return

    def _run(self, problem: Problem, retries: int) -> tuple[Tensor, Tensor]:
        rows, llr = deque(self._until_settled(problem), maxlen=1)[0]
        misfit = energy(problem.weighted(problem.observation - problem.signal(rows)))
        failed = ~((misfit <= 1.01 * energy(problem.weighted(problem.observation))) & llr.isfinite().all(1)[:, 0])
        if not failed.any():
            return rows, llr
        rows, llr = rows.clone(), llr.clone()
        if retries:
            slower = type(self)(
                iterations=2 * self.iterations, damping=1 - _SLOWER * self.renewal, tolerance=_SLOWER * self.tolerance
            )
            again = Problem.of(problem.capture.select(failed), problem.pilots.select(failed))
            rows[failed], llr[failed] = slower._run(again, retries - 1)
        else:
            rows[failed], llr[failed] = 0, -abs(problem.log_odds)
        return rows, llr


def bernoulli_gaussian(
    power: Tensor, noise: Tensor, prior: Tensor, log_odds: float, trust: Tensor | float = 1.0, modes: int = 1
) -> tuple[Tensor, Tensor]:
    """For u = x + CN(0, ``noise``), with a row of x either zero or CN(0, ``prior`` I), and ``power`` = |u|^2.

    Returns:
        The Wiener gain of an active row's entries, and each row's log posterior ratio [F, N, 1], in which
        the evidence is multiplied by ``trust``. A device's ``modes`` rows share it.
    """
    gain = prior / (prior + noise)
    evidence = (power * (gain / noise) - torch.log1p(prior / noise)).sum(-1, keepdim=True)
    return gain, trust * Pooling(modes).total(evidence) + log_odds


def entry_posterior(
    u: Tensor, noise: Tensor, prior: Tensor, log_odds: float, modes: int = 1
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mean and variance of each entry under that prior, and each row's log ratio."""
    power = abs2(u)
    gain, llr = bernoulli_gaussian(power, noise, prior, log_odds, modes=modes)
    belief = torch.sigmoid(llr.clamp(-40, 40))
    variance = torch.addcmul(belief * gain * noise, belief * (1 - belief) * gain.square(), power)
    return (belief * gain) * u, variance, llr
