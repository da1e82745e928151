"""The linear MMSE estimate for known row variances, which ``oracle`` and ``covariance`` end with."""

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import identity, marked_first, take_rows, to_complex


def lmmse(problem: Problem, llr: Tensor) -> Estimate:
    """Gamma A^H (A Gamma A^H + I)^-1 z, with the nominal powers of the devices whose ``llr`` [F, N] is over 0."""
    pilots, (devices, active) = problem.pilots, marked_first(llr > 0)
    rows = (devices[..., None] * pilots.modes + torch.arange(pilots.modes, device=active.device)).flatten(1)
    variances = take_rows(problem.snr, rows).flatten(1) * active.repeat_interleave(pilots.modes, 1)
    operator, observation = pilots.operator.restrict(rows), to_complex(pilots.slots.from_samples(problem.observation))
    x = observation.new_zeros(*rows.shape, observation.shape[2])
    for block, (own, slots) in enumerate(zip(*operator.blocks(), strict=True)):
        x[:, own] = _solve(operator.block(block), variances[:, own], observation[:, slots], problem.precision)
    return problem.estimate(x, llr, rows)


def _solve(matrix: Tensor, variances: Tensor, observation: Tensor, precision: Tensor | None) -> Tensor:
    """The system is solved in float64, because its condition number is the SNR."""
    pilots = matrix.to(torch.complex128)
    if pilots.shape[1] > pilots.shape[2]:
        # Only the span of the columns holds any signal.
        span, pilots = torch.linalg.qr(pilots)
        observation = span.mH.to(observation.dtype) @ observation
    weighted = pilots * variances.double()[:, None]
    if precision is not None:
        # Each antenna has its own noise in place of I, and one eigendecomposition serves them all.
        values, vectors = torch.linalg.eigh(weighted @ pilots.mH)
        solved = (vectors.mH @ observation.to(pilots.dtype)) / (values.relu()[..., None] + 1 / precision[:, 0])
        return (weighted.mH @ (vectors @ solved)).to(observation.dtype)
    covariance = weighted @ pilots.mH + identity(pilots.shape[1], pilots)
    return torch.cholesky_solve(weighted, torch.linalg.cholesky(covariance)).mH.to(observation.dtype) @ observation
