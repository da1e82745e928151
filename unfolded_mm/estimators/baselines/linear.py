"""The linear MMSE estimate for known row variances, which ``oracle`` and ``covariance`` end with."""

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import to_complex


def lmmse(problem: Problem, variances: Tensor) -> Tensor:
    """Rows [F, N, M] of Gamma A^H (A Gamma A^H + I)^-1 z, with ``variances`` [F, N] on Gamma's diagonal.

    The system is solved in float64, because its condition number is the SNR.
    """
    pilots = problem.pilots.matrix.to(torch.complex128)
    weighted = pilots * variances.double()[:, None]
    observation = to_complex(problem.observation)
    if problem.precision is not None:
        # Each antenna has its own noise in place of I, and one eigendecomposition serves them all.
        values, vectors = torch.linalg.eigh(weighted @ pilots.mH)
        solved = (vectors.mH @ observation.to(pilots.dtype)) / (values.relu()[..., None] + 1 / problem.precision[:, 0])
        return (weighted.mH @ (vectors @ solved)).to(observation.dtype)
    covariance = weighted @ pilots.mH + torch.eye(pilots.shape[1], device=pilots.device)
    return torch.cholesky_solve(weighted, torch.linalg.cholesky(covariance)).mH.to(observation.dtype) @ observation
