"""A capture's samples as a linear observation in noise, by Bussgang's decomposition, in units of that noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.limits import check_bytes
from unfolded_mm.system.antennas import Antennas
from unfolded_mm.system.bussgang import bussgang, centroid_model, distortion_covariance, with_centroids
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import identity, per_frame, to_complex, to_planes
from unfolded_mm.system.quantiser import look_up

# Thermal noise is taken to be at least this share of the input power, so that a noise_var of 0 can be used.
_LEAST_NOISE = 1e-10
# The most that an antenna counts for in a linear model, against a typical one. More would only slow the descent.
MOST_WEIGHT = 4.0


class Linearised(NamedTuple):
    """The fields of ``Problem`` that have these names."""

    observation: Tensor
    noise_var: Tensor
    nudge: Tensor | None = None
    antennas: Antennas | None = None
    precision: Tensor | None = None
    weights: Tensor | None = None


def linearised(capture: Capture, crest: Tensor | None, centroids: bool, most_weight: float) -> Linearised:
    """With the diagonal form of the paper's Sigma. Given a ``crest``, each sample of a symbol has its own power."""
    whole = _at_mean_power(capture, centroids, most_weight)
    if capture.cells is None or crest is None:
        return whole
    parts = _at_mean_power(by_sample := capture.by_sample(crest), centroids, most_weight)
    noise, power = (value.view(capture.frames, -1) for value in (parts.noise_var, by_sample.input_power))
    # The noise that counts is where the signal is.
    noise_var = (noise * power).sum(1) / power.sum(1)
    unit = per_frame((noise / noise_var[:, None]).sqrt().flatten().to(whole.observation))

    def joined(planes: Tensor) -> Tensor:
        return (planes * unit).unflatten(0, noise.shape).permute(0, 2, 3, 1, 4).flatten(2, 3)

    nudge = None if parts.nudge is None else joined(parts.nudge)
    return whole._replace(observation=joined(parts.observation), noise_var=noise_var, nudge=nudge)


def _at_mean_power(capture: Capture, centroids: bool, most_weight: float) -> Linearised:
    if not capture.antennas_alike:
        return _of_unlike_antennas(capture, most_weight)
    real, noise_var = capture.R.real.dtype, thermal_noise(capture)
    if capture.quantiser is None or capture.cells is None:
        return Linearised(_samples(capture) * per_frame(noise_var.rsqrt().to(real)), noise_var)
    if centroids:
        table, distortion = centroid_model(capture.quantiser.thresholds, capture.input_power)
    else:
        gain, offset, distortion = bussgang(capture.quantiser, capture.input_power)
        table, distortion = (capture.quantiser.levels - offset[:, None]) / gain[:, None], distortion / gain.square()
    noise_var = noise_var + distortion
    observation = look_up((table * noise_var.rsqrt()[:, None]).to(real), capture.cells)
    if not capture.R.requires_grad:
        return Linearised(observation, noise_var)
    # A table has no slope, so the gradient is that of Z = R / k, with the k of R's own levels.
    slope = 1 / (bussgang(capture.quantiser, capture.input_power).gain * noise_var.sqrt())
    nudge = _change(capture) * per_frame(slope.to(real))
    return Linearised(observation + nudge, noise_var, nudge)


def _of_unlike_antennas(capture: Capture, most_weight: float) -> Linearised:
    antennas = Antennas.of(capture, thermal_noise(capture))
    observation, noise = antennas.linear()
    noise_var = typical_noise(noise, most_weight)
    unit, nudge = per_frame(noise_var.rsqrt()).to(observation), None
    if capture.R.requires_grad and capture.cells is not None:
        nudge = antennas.ahead(_change(capture) * antennas.slope().to(unit)) * unit
    observation = observation * unit if nudge is None else observation * unit + nudge
    precision = (per_frame(noise_var) / noise).to(unit)
    weights = precision.clamp_max(most_weight)
    return Linearised(observation, noise_var, nudge, antennas, precision, weights)


def whitened(capture: Capture, centroids: bool) -> tuple[Tensor, Tensor]:
    """The observation [F, T, M] and the pilots [F, T, N], whitened by the full Sigma: a T x T matrix kron I."""
    # The Hermite series holds about 30 real matrices at its peak.
    size = 30 * 8 * capture.frames * capture.pilot_length**2
    check_bytes(f"covariance=full with {capture.pilot_length} pilot symbols", size, "use covariance=diagonal")
    symbols = capture.D.mT.to(torch.complex128)
    noise = thermal_noise(capture)[:, None, None] * identity(capture.pilot_length, symbols)
    observation = capture.R.mT.to(symbols.dtype)
    if capture.quantiser is not None and capture.cells is not None:
        quantiser = with_centroids(capture.quantiser, capture.input_power) if centroids else capture.quantiser
        # The prior's covariance of Y, scaled to the power that the frame had.
        signal = (capture.input_power - capture.noise_var).clamp_min(0) / capture.received_powers().sum(-1)
        covariance = signal[:, None, None] * ((symbols * capture.g[..., None, :]) @ symbols.mH) + noise
        gain, offset, _ = bussgang(quantiser, covariance.diagonal(dim1=1, dim2=2).real)
        noise = noise + distortion_covariance(quantiser, covariance) / (gain[:, :, None] * gain[:, None, :])
        outputs = look_up(quantiser.levels, capture.cells)
        if capture.R.requires_grad:
            slopes = (bussgang(each, capture.input_power).gain for each in (quantiser, capture.quantiser))
            outputs = outputs + _change(capture) * per_frame(torch.div(*slopes))
        observation = to_complex((outputs - offset[:, None, :, None]) / gain[:, None, :, None])
    root = torch.linalg.cholesky(noise)
    observation, symbols = (
        torch.linalg.solve_triangular(root, side, upper=False).to(capture.R.dtype) for side in (observation, symbols)
    )
    return observation, symbols


def thermal_noise(capture: Capture) -> Tensor:
    return capture.noise_var.maximum(_LEAST_NOISE * capture.input_power)


def _samples(capture: Capture) -> Tensor:
    return to_planes(capture.samples.mT).contiguous()


def _change(capture: Capture) -> Tensor:
    """Zeros with the gradient of R, as planes."""
    samples = _samples(capture)
    return samples - samples.detach()


def typical_noise(noise: Tensor, most_weight: float) -> Tensor:
    """The harmonic mean [F] of ``noise`` [F, 1, 1, M], in which no antenna counts for more than ``most_weight``."""
    precision = noise.reciprocal().flatten(1)
    mean = precision.mean(1, keepdim=True)
    for _ in range(24):
        mean = precision.minimum(most_weight * mean).mean(1, keepdim=True)
    return mean[:, 0].reciprocal()
