"""Inverses of many positive definite matrices: dense ones, and Toeplitz ones by Levinson's recursion."""

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.operations import kernels
from unfolded_mm.operations.kernels import Array, Kernel
from unfolded_mm.system.planes import identity

# Loops run over zeros up to a multiple of this, so that they have no remainder that is not vectorised.
_PADDING = 16


def inverse_and_log_det(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """C^-1 [..., m, m] and log det C [...], of complex positive definite ``matrices``."""
    factor = torch.linalg.cholesky_ex(matrices).L
    # A triangular solve and a product take half the time of cholesky_inverse.
    half = torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)
    return half.mH @ half, 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def toeplitz_solve(column: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """C^-1 ``right``, the first column of C^-1, and log det C, for C[i, j] = ``column``[i - j] = conj(C[j, i]).

    The kernel is Levinson's recursion, in O(M^2). ``column`` [n, M] must be in double precision, which that needs.
    """
    if kernels.usable(right, column):
        solved, first = column.new_empty(2, *column.shape)
        errors = column.real.new_empty(column.shape)
        _levinson(column, right.to(column), solved, first, errors)
        return solved, first, errors.log().sum(1)
    lags = (index := torch.arange(column.shape[1], device=column.device))[:, None] - index
    entries = column[:, lags.abs()]
    factor = torch.linalg.cholesky_ex(entries.where(lags > 0, entries.conj())).L
    sides = torch.stack((right.to(column), (index == 0).expand_as(column)), dim=2)
    solved, first = torch.cholesky_solve(sides, factor).unbind(2)
    return solved, first, 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1)


def quadratic_forms(first: Tensor, count: int) -> Tensor:
    """a^H C^-1 a for a_m = exp(-2 pi j m g / ``count``), [n, count], from the ``first`` column x of a Toeplitz C^-1.

    By Gohberg and Semencul's formula it is Re(X_g conj(Y_g)) / x_0, with the transforms of x_m and (M - 2 m) x_m.
    """
    ramp = first.shape[1] - 2 * torch.arange(first.shape[1], device=first.device)
    plain, ramped = torch.fft.ifft(torch.stack((first, first * (ramp / first[:, :1].real))), count, norm="forward")
    return (plain.real * ramped.real).addcmul_(plain.imag, ramped.imag)


@Kernel
def _levinson(columns: Array, rights: Array, solutions: Array, firsts: Array, errors: Array) -> None:
    """``toeplitz_solve``, in place, on real and imaginary parts.

    The prediction-error filter a of order k solves C_k a = (error, 0, ..., 0). Its mirror image b extends the solution
    z. b and the matrix's row c grow to the left.
    """
    size = columns.shape[1]
    ar, ai, br, bi, cr, ci, zr, zi = work = np.empty((8, size + _PADDING))
    for n in range(len(columns)):
        work[:] = 0
        for i in range(size):
            cr[size - 1 - i], ci[size - 1 - i] = columns[n, i].real, columns[n, i].imag
        errors[n, 0] = error = columns[n, 0].real
        ar[0], br[size - 1], zr[0], zi[0] = 1, 1, rights[n, 0].real / error, rights[n, 0].imag / error
        for order in range(1, size):
            # An index that may be negative would keep the loops from being vectorised.
            start, count = np.uint64(size - 1 - order), np.uint64((order // _PADDING + 1) * _PADDING)
            kr = ki = mr = mi = 0.0
            for i in range(count):
                c, d = cr[start + i], ci[start + i]
                kr, ki = kr + (c * ar[i] - d * ai[i]), ki + (c * ai[i] + d * ar[i])
                mr, mi = mr + (c * zr[i] - d * zi[i]), mi + (c * zi[i] + d * zr[i])
            kr, ki = kr / error, ki / error
            errors[n, order] = error = error * (1 - kr * kr - ki * ki)
            mr, mi = (rights[n, order].real - mr) / error, (rights[n, order].imag - mi) / error
            for i in range(count):
                a, b, c, d = ar[i], ai[i], br[start + i], bi[start + i]
                ar[i], ai[i] = a - kr * c + ki * d, b - kr * d - ki * c
                br[start + i], bi[start + i] = c - kr * a - ki * b, d - kr * b + ki * a
            for i in range(count):
                c, d = br[start + i], bi[start + i]
                zr[i], zi[i] = zr[i] + mr * c - mi * d, zi[i] + mr * d + mi * c
        for i in range(size):
            solutions[n, i], firsts[n, i] = complex(zr[i], zi[i]), complex(ar[i] / error, ai[i] / error)
