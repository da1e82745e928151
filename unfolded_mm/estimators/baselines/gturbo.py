"""GTurbo-MMV (Liu, Jin, Wen, Matthaiou and You, 2019), with a linear step that holds for any pilots."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.estimators.baselines.channel import output_step
from unfolded_mm.estimators.baselines.iterative import TOLERANCE, Iterative, entry_posterior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import abs2, identity


class GTurbo(Iterative):
    """Three estimators that pass extrinsic Gaussian messages: the quantiser, the linear map and the prior.

    The publication's linear step is a multiplication by the pilots, which is the LMMSE estimate only if their rows
    are orthogonal. Here it is the LMMSE estimate itself. Each device has a variance of its own, so that unequal
    gains are handled.
    """

    name = "gturbo"

    def __init__(self, *, iterations: int = 300, damping: float = 0.5, tolerance: float = TOLERANCE) -> None:
        super().__init__(iterations=iterations, damping=damping, tolerance=tolerance)

    def states(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        pilots, prior = problem.pilots.matrix, problem.snr[:, 0]
        precise = pilots.to(torch.complex128)
        unit = identity(pilots.shape[1], pilots)
        # The message to the linear step is x ~ CN(mean, variance); the one to the quantiser is CN(cavity, spread).
        variance = problem.capture.activity_ratio * prior
        mean = pilots.new_zeros(*prior.shape[:2], problem.capture.antennas)
        cavity = observation = pilots @ mean
        spread = problem.signal_power[:, 0]
        noise = spread
        for index in range(self.iterations):
            renewal = self.renewal if index else 1.0
            score, information = output_step(problem, cavity, spread)
            # The mean information and the score's power agree if spread is right. The larger shortens the step.
            score_power = abs2(score).mean((1, 2), keepdim=True) * (problem.cells is not None)
            total = 1 / information.mean((1, 2), keepdim=True).maximum(score_power)
            observation = observation.lerp(cavity + score * total, renewal)
            noise = noise.lerp((total - spread).maximum(problem.thermal[:, 0]), renewal)

            # The condition number of this matrix is the SNR, so it is inverted in float64.
            covariance = (precise * variance.mT) @ precise.mH + noise * unit
            inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance).L)
            leverage = (precise.conj() * (inverse @ precise)).real.sum(1)[..., None].clamp_min(1e-20)
            kept = inverse.diagonal(dim1=1, dim2=2).real.mean(1)[:, None, None]
            residual = observation - pilots @ mean
            whitened = inverse.to(pilots.dtype) @ residual
            # The whitened residual has unit power if the variances are right. If they are too small, so is u's noise.
            surprise = (residual.conj() * whitened).real.mean((1, 2), keepdim=True).clamp_min(1)
            u = mean + (pilots.mH @ whitened) / leverage.to(prior)
            u_noise = (1 / leverage - variance).to(prior).maximum(0.5 * noise) * surprise
            cavity = observation - whitened / kept.to(prior)
            spread = (1 / kept - noise).to(prior).clamp_min(1e-6)

            x, posterior, llr = entry_posterior(u, u_noise, prior, problem.log_odds)
            # A posterior wider than its input has no Gaussian extrinsic message, so the ratio is capped.
            ratio = (posterior.mean(2, keepdim=True) / u_noise).minimum(prior / (prior + u_noise))
            ratio = ratio.clamp(1e-12, 0.99)
            mean = mean.lerp((x - ratio * u) / (1 - ratio), renewal)
            variance = variance.lerp(u_noise * ratio / (1 - ratio), renewal)
            yield x, llr
