"""Hybrid GAMP with group sparsity (Rangan, Fletcher, Goyal and Schniter, 2012)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.estimators.baselines.channel import output_step
from unfolded_mm.estimators.baselines.iterative import Iterative, entry_posterior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import abs2

_REVERSED, _SHRUNK = 0.3, 0.6
_SLOWER, _FASTER, _SLOWEST = 0.8, 1.03, 0.3


class HyGAMP(Iterative):
    """One GAMP per antenna with the exact quantised output channel, tied by each device's activity.

    The groups do not overlap, so belief propagation over an activity is exact: an entry's extrinsic prior times its
    own evidence is the sum of the whole row's log ratios.
    """

    name, ofdm = "hygamp", True

    def states(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        pilots, prior = problem.pilots, problem.snr[:, 0]
        # The gain control's reading says how much power this frame holds, which the activity ratio does not.
        signal = problem.signal_power[:, 0]
        variance = prior * signal * problem.observation.shape[2] / prior.sum(1, keepdim=True)
        x = centre = move = problem.capture.R.new_zeros(*prior.shape[:2], problem.capture.antennas)
        score = pilots.send(x)
        information, pace = abs2(score), torch.ones_like(prior[:, :1])
        for index in range(self.iterations):
            spread = pilots.slot_sums(variance)
            new_score, new_information = output_step(problem, pilots.send(x) - spread * score, spread)
            renewal = pace * (self.renewal if index else 1.0)
            score, centre = score.lerp(new_score, renewal.to(x)), centre.lerp(x, renewal.to(x))
            information = information.lerp(new_information, renewal)
            noise = 1 / pilots.row_means(information).clamp_min(1e-20)
            new_x, variance, llr = entry_posterior(
                centre + noise * pilots.match(score), noise, prior, problem.log_odds, pilots.modes
            )
            before, move, x = move, new_x - x, new_x
            pace = _paced(pace, before, move)
            yield x, llr


@torch.no_grad()
def _paced(pace: Tensor, before: Tensor, now: Tensor) -> Tensor:
    """Each frame's share of the step. It falls while moves go back and forth without shrinking, as under near-far."""
    was, size, along = (
        part.sum((1, 2), keepdim=True) for part in (abs2(before), abs2(now), (before * now.conj()).real)
    )
    oscillating = (along < -_REVERSED * (was * size).sqrt()) & (size > _SHRUNK * was)
    return torch.where(oscillating, _SLOWER * pace, _FASTER * pace).clamp(_SLOWEST, 1)
