"""The linear MMSE estimate for known row variances, which ``oracle`` and ``covariance`` end with."""

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import marked_first, take_rows, to_complex
from unfolded_mm.system.wideband import WidebandPilots


def lmmse(problem: Problem, variances: Tensor) -> Tensor:
    """Rows [F, N, M] of Gamma A^H (A Gamma A^H + I)^-1 z, with ``variances`` [F, N] on Gamma's diagonal."""
    precision = None if problem.precision is None else problem.precision[:, 0]
    return _solve(problem.pilots.matrix, variances, to_complex(problem.observation), precision)


def lmmse_by_block(problem: Problem, pilots: WidebandPilots, active: Tensor) -> tuple[Tensor, Tensor]:
    """The same for OFDM and the ``active`` [F, N] devices. Returns rows [F, K', M], and which they are, [F, K']."""
    devices, active = marked_first(active)
    rows = (devices[..., None] * pilots.modes + torch.arange(pilots.modes, device=active.device)).flatten(1)
    variances = take_rows(problem.snr, rows)[:, 0, :, 0] * active.repeat_interleave(pilots.modes, 1)
    operator, observation = pilots.operator.restrict(rows), to_complex(pilots.slots.from_samples(problem.observation))
    precision, solved = None if problem.precision is None else problem.precision[:, 0], []
    for block, (own, slots) in enumerate(zip(*operator.blocks(), strict=True)):
        solved.append(_solve(operator.block(block), variances[:, own], observation[:, slots], precision, True))
    return torch.stack(solved, dim=1).unflatten(2, (devices.shape[1], -1)).transpose(1, 2).flatten(1, 3), rows


def _solve(
    matrix: Tensor, variances: Tensor, observation: Tensor, precision: Tensor | None, reduce: bool = False
) -> Tensor:
    """The system is solved in float64, because its condition number is the SNR."""
    pilots = matrix.to(torch.complex128)
    if reduce and pilots.shape[1] > pilots.shape[2]:
        # Only the span of the columns holds any signal.
        span, pilots = torch.linalg.qr(pilots)
        observation = span.mH.to(observation.dtype) @ observation
    weighted = pilots * variances.double()[:, None]
    if precision is not None:
        # Each antenna has its own noise in place of I, and one eigendecomposition serves them all.
        values, vectors = torch.linalg.eigh(weighted @ pilots.mH)
        solved = (vectors.mH @ observation.to(pilots.dtype)) / (values.relu()[..., None] + 1 / precision)
        return (weighted.mH @ (vectors @ solved)).to(observation.dtype)
    covariance = weighted @ pilots.mH + torch.eye(pilots.shape[1], dtype=pilots.dtype, device=pilots.device)
    return torch.cholesky_solve(weighted, torch.linalg.cholesky(covariance)).mH.to(observation.dtype) @ observation
