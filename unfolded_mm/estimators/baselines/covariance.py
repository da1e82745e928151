"""Maximum-likelihood activity detection from the sample covariance (Haghighatshoar, Jung and Caire, 2018)."""

import torch
from torch import Tensor

from unfolded_mm.errors import check_integer, check_number
from unfolded_mm.estimators.base import Estimate, Estimator
from unfolded_mm.estimators.baselines.linear import lmmse
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.limits import MAX_ITERATIONS
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import identity, to_complex


class Covariance(Estimator):
    """Coordinate descent on each device's received power, a threshold, then LMMSE on the devices found.

    It is not told how many devices are active. ``llr`` is log(estimated power / (``threshold`` times the power
    that the device's gain implies)): a score to rank by, not a log posterior ratio.

    Args:
        iterations: passes over all devices.
        threshold: the share of its nominal power above which a device counts as active.
    """

    name = "covariance"

    def __init__(self, *, iterations: int = 8, threshold: float = 0.25) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        check_number("threshold", threshold, 1e-6, 1)
        self.iterations, self.threshold = iterations, threshold

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        problem = Problem.of(capture, pilots)
        nominal = problem.snr[:, 0, :, 0]
        powers = self.powers(problem).to(nominal)
        llr = (powers / (self.threshold * nominal)).clamp_min(1e-12).log()
        # A device lost in the noise has a power estimate that is all noise, so it must also stand out from that.
        llr = llr.minimum((powers * capture.antennas**0.5 / 2).clamp_min(1e-12).log())
        return lmmse(problem, llr)

    @torch.no_grad()
    def powers(self, problem: Problem) -> Tensor:
        """The gamma >= 0 [F, N] that minimises log det(S) + tr(S^-1 sample covariance), S = A diag(gamma) A^H + I."""
        pilots = problem.pilots.matrix.permute(2, 0, 1).to(torch.complex128).contiguous()
        observation = to_complex(problem.observation).to(pilots.dtype)
        inverse = identity(pilots.shape[2], pilots).repeat(len(observation), 1, 1)
        trust = problem.trust(problem.input_power - problem.thermal)
        if trust is not None and problem.precision is not None:
            observation = observation * trust[:, 0].sqrt()
            inverse = inverse / (trust / problem.precision).mean(-1)
        sample = observation @ observation.mH / observation.shape[2]
        powers = sample.real.new_zeros(len(pilots), len(sample))
        for _ in range(self.iterations):
            for power, pilot in zip(powers, pilots, strict=True):
                whitened = inverse @ pilot[0] if len(pilot) == 1 else (inverse @ pilot[..., None])[..., 0]
                leverage = torch.linalg.vecdot(pilot, whitened).real.clamp_min(1e-30)
                seen = torch.linalg.vecdot(whitened, (sample @ whitened[..., None])[..., 0]).real
                change = ((seen - leverage) / leverage.square()).maximum(-power)
                if change.any():
                    power += change
                    weight = change / (1 + change * leverage).clamp_min(1e-12)
                    inverse.baddbmm_((whitened * weight[:, None])[..., None], whitened.conj()[:, None], alpha=-1)
        return powers.T
