"""The linear MMSE estimate for known row variances, which ``oracle`` and ``covariance`` end with."""

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.operations.lmmse import Separable
from unfolded_mm.system.planes import marked_first, take_rows, to_complex


def lmmse(problem: Problem, llr: Tensor) -> Estimate:
    """Gamma A^H (A Gamma A^H + I)^-1 z, with the nominal powers of the devices whose ``llr`` [F, N] is over 0."""
    pilots, (devices, active) = problem.pilots, marked_first(llr > 0)
    rows = (devices[..., None] * pilots.modes + torch.arange(pilots.modes, device=active.device)).flatten(1)
    variances = take_rows(problem.snr, rows)[:, 0] * active.repeat_interleave(pilots.modes, 1)[..., None]
    # An antenna with less noise is one at which all devices are stronger.
    variances = variances if problem.precision is None else variances * problem.precision[:, 0]
    operator, observation = pilots.operator.restrict(rows), to_complex(pilots.slots.from_samples(problem.observation))
    x = observation.new_zeros(*rows.shape, observation.shape[2])
    for block, (own, slots) in enumerate(zip(*operator.blocks(), strict=True)):
        # In float64, because the condition number is the SNR.
        solver = Separable(operator.block(block).to(torch.complex128), gamma := variances[:, own].double())
        x[:, own] = (gamma * solver(observation[:, slots].to(torch.complex128))[1]).to(x)
    return problem.estimate(x, llr, rows)
