"""Hybrid GAMP with group sparsity (Rangan, Fletcher, Goyal and Schniter, 2012)."""

from collections.abc import Iterator

from torch import Tensor

from unfolded_mm.estimators.baselines.channel import output_step
from unfolded_mm.estimators.baselines.iterative import Iterative, entry_posterior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import abs2


class HyGAMP(Iterative):
    """One GAMP per antenna with the exact quantised output channel, tied by each device's activity.

    The groups do not overlap, so belief propagation over an activity is exact: an entry's extrinsic prior times its
    own evidence is the sum of the whole row's log ratios.
    """

    # Under near-far the default damping is too little, while more of it for all frames fails at high SNR.
    oscillation = 0.02
    ofdm = True

    def states(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        pilots, prior = problem.pilots, problem.snr[:, 0]
        # The gain control's reading says how much power this frame holds, which the activity ratio does not.
        signal = (problem.input_power - problem.thermal).maximum(0.01 * problem.input_power)[:, 0]
        variance = prior * signal * problem.observation.shape[2] / prior.sum(1, keepdim=True)
        x = centre = problem.capture.R.new_zeros(*prior.shape[:2], problem.capture.antennas)
        score = pilots.send(x)
        information = abs2(score)
        for index in range(self.iterations):
            spread = pilots.slot_sums(variance)
            new_score, new_information = output_step(problem, pilots.send(x) - spread * score, spread)
            renewal = self.renewal if index else 1.0
            score, centre = score.lerp(new_score, renewal), centre.lerp(x, renewal)
            information = information.lerp(new_information, renewal)
            noise = 1 / pilots.row_means(information).clamp_min(1e-20)
            x, variance, llr = entry_posterior(
                centre + noise * pilots.match(score), noise, prior, problem.log_odds, pilots.modes
            )
            yield x, llr
