"""Vector-denoiser MMV-AMP with known gains (Chen, Sohrabi and Yu, 2018)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.estimators.baselines.iterative import Iterative, bernoulli_gaussian
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import abs2, smaller_gram, to_complex

# The tempering that gave the best NMSE over short pilots: somewhat less than the count of entries suggests.
_TRUST = 1.4


class AMP(Iterative):
    """AMP on the Bussgang-scaled signal, with the MMSE denoiser of a Bernoulli-Gaussian row.

    The Onsager term uses the denoiser's whole M x M Jacobian. Its rank-one parts matter when a device's activity is
    in doubt, and leaving them out is what makes plain AMP diverge at short pilots.
    """

    name, ofdm = "amp", True

    def states(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        pilots, operator, power = problem.pilots, problem.pilots.operator, problem.snr[:, 0]
        observation = to_complex(pilots.slots.from_samples(problem.observation))
        x = observation.new_zeros(*power.shape[:2], observation.shape[2])
        residual = observation
        for _ in range(self.iterations):
            # The residual's power is the state tau^2 of the state evolution.
            state = _state(problem, residual)
            noise = operator.row_means(state[:, None])[:, 0]
            u = x + pilots.match(residual)
            trust = _independence(residual * state.rsqrt())
            gain, llr = bernoulli_gaussian(abs2(u), noise, power, problem.log_odds, trust, pilots.modes)
            belief = torch.sigmoid(llr.clamp(-40, 40))
            update = belief * gain * u
            doubt = (u * (gain / noise)).mH @ (u * (trust * belief * (1 - belief) * gain))
            echo = operator.slot_sums((belief * gain)[:, None])[:, 0] * residual + residual @ doubt / operator.symbols
            x = x.lerp(update, self.renewal)
            residual = residual.lerp(observation - pilots.send(update) + echo, self.renewal)
            yield update, llr


def _state(problem: Problem, residual: Tensor) -> Tensor:
    """The residual's power, [F, slots or 1, M or 1]. Unlike antennas share out its excess over their noise."""
    power = problem.pilots.operator.pooled(abs2(residual)[:, None])[:, 0]
    if problem.precision is None:
        return power.mean(2, keepdim=True).clamp_min(0.1)
    noise = problem.precision[:, 0].reciprocal()
    weights = (noise + problem.input_power[:, 0]) ** -2
    excess = ((power - noise) * weights).sum(2, keepdim=True) / weights.sum(2, keepdim=True)
    return (noise + excess).maximum(0.5 * noise)


def _independence(residual: Tensor) -> Tensor:
    """The share of the M entries of a row's noise that are in effect independent, [F, 1, 1].

    That noise is a mix of the T rows of ``residual`` [F, T, M]. The publication takes T far above M, where the share
    is 1. With short pilots it is far less, and a log ratio that ignores this is overconfident.
    """
    gram = smaller_gram(residual) / abs2(residual).sum((1, 2), keepdim=True).clamp_min(1e-30)
    return (_TRUST / (residual.shape[2] * abs2(gram).sum((1, 2), keepdim=True)).clamp_min(1)).clamp_max(1)
