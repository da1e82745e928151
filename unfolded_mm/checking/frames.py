"""Frames in units of their stated noise, and the one place where samples are predicted from an estimate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import energies, to_complex


@dataclass(frozen=True, eq=False)
class Frames:
    """The samples as the devices' signals plus noise of variance 1, if ``capture`` is as stated.

    Attributes:
        problem: the linear model of the samples alone. It has no devices.
        samples: complex [F, T S, M].
        gains: g in these units, float64 [F, N].
        thermal: the share of the noise that is not the ADC's, [F].
        power: the mean |samples|^2 that input_power and the thresholds predict, [F].
        scale: what weighs each antenna, with a mean square of 1, [F, 1, M]. None if antennas are alike.
    """

    capture: Capture
    problem: Problem
    samples: Tensor
    gains: Tensor
    thermal: Tensor
    power: Tensor
    scale: Tensor | None

    @classmethod
    def of(cls, capture: Capture) -> "Frames":
        no_pilots = Pilots(capture.D.new_zeros(1, 1, 0), capture.g[..., :0])
        problem = Problem.of(capture.updated(R=capture.samples, band=None), no_pilots)
        samples, thermal = to_complex(problem.observation), problem.thermal.flatten()
        signal, noise_var, scale = problem.input_power.flatten() - thermal, problem.noise_var, None
        if problem.antennas is not None and problem.weights is not None and problem.precision is not None:
            # An antenna whose weight is capped brings less noise than the others.
            weights = problem.weights / problem.weights.mean(3, keepdim=True)
            noise, scale = (weights / problem.precision).mean((1, 2, 3)), weights[:, 0].sqrt()
            noise_var, signal = noise_var * noise, signal / noise
            thermal = ((weights * problem.antennas.thermal).mean((1, 2, 3)) / noise_var).to(thermal)
            samples = samples * (scale / noise[:, None, None].sqrt())
        return cls(capture, problem, samples, capture.g / noise_var[:, None], thermal, signal + 1, scale)

    def residual(self, channels: Tensor, devices: Tensor) -> Tensor:
        """What an estimate's ``channels`` leave of the samples, if they are zero but for ``devices`` [F, K]."""
        frame = torch.arange(len(devices), device=devices.device)[:, None]
        rows = self.problem.ahead_of_gains(channels.movedim(1, -1)[frame, devices].to(self.samples))
        pilots = self.capture.framed_pilots[frame * (len(self.capture.framed_pilots) > 1), devices]
        root = self.gains.gather(1, devices).sqrt().to(self.thermal)[..., None]
        if (band := self.capture.band) is None:
            signal = (pilots * root).mT @ rows
        else:
            signal = band.to_samples(torch.einsum("fktp,fkpm->ftpm", pilots * root[..., None], rows), 2).flatten(1, 2)
        return self.samples - (signal if self.scale is None else signal * self.scale)


def mean_power(values: Tensor) -> Tensor:
    """Mean |.|^2 of each frame of complex ``values`` [F, T, M]."""
    return energies(values).mean(1) / values.shape[2]
