"""Frames in units of their stated noise, with each antenna weighted by its own."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import energies, to_complex


@dataclass(frozen=True, eq=False)
class Frames:
    """The samples as the devices' signals plus noise of variance 1, if ``capture`` is as stated.

    Attributes:
        samples: complex [F, T S, M].
        gains: g in these units, float64 [F, N].
        thermal: the share of the noise that is not the ADC's, [F].
        power: the mean |samples|^2 that input_power and the thresholds predict, [F].
        scale: from the problem's units to these, [F, 1, M]. None if antennas are alike.
    """

    capture: Capture
    samples: Tensor
    gains: Tensor
    thermal: Tensor
    power: Tensor
    scale: Tensor | None

    @classmethod
    def of(cls, problem: Problem) -> "Frames":
        capture = problem.capture
        samples, thermal = to_complex(problem.observation), problem.thermal.flatten()
        signal, noise_var, scale = problem.input_power.flatten() - thermal, problem.noise_var, None
        gains = capture.g / noise_var[:, None]
        if problem.antennas is not None and problem.weights is not None and problem.precision is not None:
            # An antenna whose weight is capped brings less noise than the others.
            weights = problem.weights / problem.weights.mean(3, keepdim=True)
            noise, scale = (weights / problem.precision).mean((1, 2, 3)), weights[:, 0].sqrt()
            heard = (weights * problem.antennas.profile).mean((1, 2, 3))  # a site's strong antennas count for less
            noise_var, signal = noise_var * noise, signal * heard.to(noise) / noise
            gains = gains * (heard / noise)[:, None]
            thermal = ((weights * problem.antennas.thermal).mean((1, 2, 3)) / noise_var).to(thermal)
            scale = scale / noise[:, None, None].sqrt()
            samples = samples * scale
        return cls(capture, samples, gains, thermal, signal + 1, scale)

    def less(self, prediction: Tensor) -> Tensor:
        """What the planes of a ``prediction``, in the problem's units, leave of the samples."""
        return self.samples - (to_complex(prediction) if self.scale is None else to_complex(prediction) * self.scale)


def mean_power(values: Tensor) -> Tensor:
    """Mean |.|^2 of each frame of complex ``values`` [F, T, M]."""
    return energies(values).mean(1) / values.shape[2]
