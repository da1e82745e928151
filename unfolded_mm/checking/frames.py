"""The linear model that every check works on, and the one place where samples are predicted from an estimate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import to_complex


@dataclass(frozen=True, eq=False)
class Frames:
    """``samples`` = ``pilots`` x + noise of variance 1, if the capture is as stated.

    Attributes:
        samples: complex [F, T, M].
        pilots: unit columns, complex [F, T, N].
        snr: the mean |x|^2 that g and D give an active device, float64 [F, N].
        thermal: the share of the noise that is not the ADC's, [F].
        power: the mean |samples|^2 that input_power and the thresholds predict, [F].
        scale: what weighs each antenna and keeps the mean noise at 1, [F, 1, M]. None if antennas are alike.
    """

    problem: Problem
    samples: Tensor
    pilots: Tensor
    snr: Tensor
    thermal: Tensor
    power: Tensor
    scale: Tensor | None

    @classmethod
    def of(cls, capture: Capture) -> "Frames":
        problem = Problem.of(capture, pilots_of(capture))
        samples, thermal = to_complex(problem.observation), problem.thermal.flatten()
        snr = problem.pilots.energy / problem.noise_var[:, None]
        signal, scale = problem.input_power.flatten() - thermal, None
        if problem.antennas is not None and problem.weights is not None and problem.precision is not None:
            weights = problem.weights / (problem.weights / problem.precision).mean(3, keepdim=True)
            mean, scale = weights.mean((1, 2, 3)), weights[:, 0].sqrt()
            thermal = ((weights * problem.antennas.thermal).mean((1, 2, 3)) / problem.noise_var).to(thermal)
            samples, snr, signal = samples * scale, snr * mean[:, None], signal * mean
        pilots = problem.pilots.matrix.expand(len(samples), -1, -1)
        return cls(problem, samples, pilots, snr, thermal, signal + 1, scale)

    def residual(self, channels: Tensor) -> Tensor:
        """What the ``channels`` [F, M, N] of an estimate leave of the samples."""
        rows = self.problem.rows(channels.to(self.samples))
        return torch.baddbmm(self.samples, self.pilots, rows if self.scale is None else rows * self.scale, alpha=-1)


def energies(values: Tensor) -> Tensor:
    """The squared norm of complex ``values`` along their last axis."""
    return torch.linalg.vector_norm(torch.view_as_real(values.resolve_conj()).flatten(-2), dim=-1).square()


def mean_power(values: Tensor) -> Tensor:
    """Mean |.|^2 of each frame of complex ``values`` [F, T, M]."""
    return energies(values).mean(1) / values.shape[2]
