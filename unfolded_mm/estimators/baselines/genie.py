"""A reference that is told the active set and each active device's channel covariance."""

import torch
from torch import Tensor

from unfolded_mm.errors import check_integer, check_number
from unfolded_mm.estimators.base import Estimate, Estimator
from unfolded_mm.estimators.baselines.oracle import true_llr
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.limits import MAX_ITERATIONS
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import abs2, to_complex, to_planes

_CONJUGATE_STEPS, _CONJUGATE_TOLERANCE = 200, 1e-4
# Directions in which a channel lies this far below the noise are left out.
_NEGLIGIBLE = 1e-4
# The weight of each new linearisation.
_DAMPING = 0.7
# A fit with this many times the input's power has diverged, as it can with more devices than symbols.
_DIVERGED = 2.0


class Genie(Estimator):
    """The posterior mean of Gaussian channels under the exact likelihood, by expectation propagation.

    It shows how much is left to gain. The covariances come from the capture's ``rays``, which
    ``simulate(..., keep_rays=True)`` stores. Without them, as for channels from a file, it takes the channels
    as i.i.d., and is no bound.

    Args:
        iterations: the most times that the quantiser is linearised again.
        tolerance: a frame stops once its prediction moves by less than this share of its size.
    """

    name = "genie"
    needs = ("s", "rays", "ray_gains")

    def __init__(self, *, iterations: int = 300, tolerance: float = 2e-4) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        check_number("tolerance", tolerance)
        self.iterations, self.tolerance = iterations, tolerance

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        llr = true_llr(capture, self.name)
        rows = capture.R.new_zeros(capture.frames, capture.devices, capture.antennas)
        for frame, active in enumerate(llr > 0):
            if active.any():
                one = slice(frame, frame + 1)
                single = Problem.of(capture.select(one), pilots.select(one))
                rows[frame, active] = self._posterior_mean(single, active)
        return Problem.of(capture, pilots).estimate(rows, llr)

    def _posterior_mean(self, problem: Problem, active: Tensor) -> Tensor:
        """The active rows [K, M] of one frame. Each is factor @ w, with w ~ CN(0, I)."""
        pilots = problem.pilots.matrix[0][:, active]
        factors, strengths = _factors(problem, active)
        gram, entries = pilots.mH @ pilots, len(pilots) * problem.capture.antennas
        weights = factors.new_zeros(strengths.shape)
        # It starts from Bussgang's model.
        observation, spread = to_complex(problem.first_observation()), problem.signal_power[:, 0]
        cavity, noise = torch.zeros_like(observation), torch.ones_like(spread)
        for index in range(1 if problem.cells is None else self.iterations):
            if index:
                renewed, variance = problem.relinearised(to_planes(cavity), spread[:, None])
                observation = observation.lerp(to_complex(renewed), _DAMPING)
                noise = noise.lerp(variance[:, 0], _DAMPING)
            weights = _solve(factors, strengths, gram, pilots.mH @ observation[0], noise[0], weights)
            # The share of the observation's degrees of freedom that the fit uses, with the devices taken one by one.
            used = ((strengths / (strengths + noise[0] + spread[0] * bool(index))).sum() / entries).clamp_max(0.9)
            fitted = pilots @ _expand(factors, weights)
            if not index:
                linear = weights
            elif not abs2(fitted).mean() < _DIVERGED * problem.input_power:
                return _expand(factors, linear)
            previous, cavity = cavity, (fitted - used * observation) / (1 - used)
            spread = (noise * used / (1 - used)).clamp_min(1e-6)
            if (cavity - previous).norm() < self.tolerance * cavity.norm():
                break
        return _expand(factors, weights)


def _factors(problem: Problem, active: Tensor) -> tuple[Tensor, Tensor]:
    """Square roots [K, M, rank] of the active rows' covariances, and their eigenvalues [K, rank]."""
    capture, power = problem.capture, problem.snr[0, 0, active]
    if capture.rays is None:
        strengths = power.expand(-1, capture.antennas)
        return torch.diag_embed(strengths.sqrt()).to(capture.R), strengths
    # Interferers follow the devices, and nothing is known of their channels.
    known = capture.rays.select(active[None, : capture.rays.power.shape[1]])
    covariance = torch.eye(capture.antennas, dtype=torch.complex128, device=power.device).repeat(len(power), 1, 1)
    if count := len(known.power):
        covariance[:count] = known.covariance(capture.array, covariance.dtype)
    if capture.ray_gains is not None or capture.antenna_gains is not None:
        # The part of the true gains that the capture's own leave over.
        true = covariance.new_ones(capture.antennas) if capture.ray_gains is None else capture.ray_gains.to(covariance)
        left = problem.ahead_of_gains(true)
        covariance = left[:, None] * covariance * left.conj()
    values, vectors = torch.linalg.eigh(covariance)
    strengths = (values.clamp_min(0) * power).to(power)
    rank = max(int((strengths > _NEGLIGIBLE).sum(1).max()), 1)
    return vectors[..., -rank:].to(capture.R) * strengths[:, None, -rank:].sqrt(), strengths[:, -rank:]


def _expand(factors: Tensor, weights: Tensor) -> Tensor:
    return (factors @ weights[..., None])[..., 0]


def _solve(factors: Tensor, strengths: Tensor, gram: Tensor, matched: Tensor, noise: Tensor, start: Tensor) -> Tensor:
    """The LMMSE weights, by conjugate gradients with each device's own block as the preconditioner."""

    def project(rows: Tensor) -> Tensor:
        return (rows.conj()[:, None] @ factors)[:, 0].conj()

    def normal(weights: Tensor) -> Tensor:
        return project(gram @ _expand(factors, weights)) + noise * weights

    weights, residual = start, project(matched) - normal(start)
    direction = residual / (strengths + noise)
    size = (residual.conj() * direction).real.sum()
    for _ in range(_CONJUGATE_STEPS):
        if size <= _CONJUGATE_TOLERANCE * noise * len(weights):
            break
        image = normal(direction)
        step = size / (direction.conj() * image).real.sum()
        weights, residual = weights + step * direction, residual - step * image
        scaled = residual / (strengths + noise)
        previous, size = size, (residual.conj() * scaled).real.sum()
        direction = scaled + size / previous * direction
    return weights
