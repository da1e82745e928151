"""A capture as an unquantised one from a perfect receiver, by Bussgang's decomposition."""

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import to_complex

_OF_RECEIVER = "quantiser cells antenna_thresholds antenna_levels unquantised antenna_gains dc_offset antenna_noise_var"


def linear_capture(capture: Capture) -> Capture:
    """Its ``noise_var`` includes the ADCs' distortion, and each antenna is weighted by the inverse of its own noise."""
    problem = Problem.of(capture)
    samples, noise_var = to_complex(problem.weighted(problem.observation)).mT, problem.noise_var
    samples = (samples * noise_var.sqrt().to(samples)[:, None, None]).reshape_as(capture.R)
    return capture.updated(
        R=samples, noise_var=noise_var * problem.weighted_noise, **dict.fromkeys(_OF_RECEIVER.split())
    )
