"""Complex arrays as stacked real and imaginary planes, [F, 2, rows, columns].

Element-wise work vectorises on planes, and a complex product becomes one real product.
"""

import math

import torch
from torch import Tensor


def to_planes(values: Tensor) -> Tensor:
    return torch.stack((values.real, values.imag), dim=1)


def to_complex(planes: Tensor) -> Tensor:
    return torch.complex(*planes.unbind(1))


def phasor(angle: Tensor) -> Tensor:
    """exp(j ``angle``). The complex exponential takes several times as long."""
    return torch.complex(angle.cos(), angle.sin())


def rotated(planes: Tensor, phase: Tensor) -> Tensor:
    """Each column times its entry of the complex ``phase``."""
    cosine, sine = phase.real.to(planes), phase.imag.to(planes)
    return (planes * cosine).addcmul_(planes.flip(1), torch.stack((-sine, sine))[:, None])


def power(planes: Tensor) -> Tensor:
    """|.|^2, shaped [F, 1, rows, columns]. Unlike ``abs`` it has a gradient at zero."""
    real, imag = planes.split(1, dim=1)
    return (real * real).addcmul_(imag, imag)


def abs2(values: Tensor) -> Tensor:
    """|.|^2 of a complex tensor."""
    return (values.real * values.real).addcmul_(values.imag, values.imag)


def energies(values: Tensor) -> Tensor:
    """The squared norm of complex ``values`` along their last axis. A complex norm takes ten times as long."""
    return torch.linalg.vector_norm(torch.view_as_real(values.resolve_conj()).flatten(-2), dim=-1).square()


def unit_rows(values: Tensor) -> Tensor:
    """Complex ``values`` with a norm of 1 along their last axis. A row of zeros stays so."""
    return values * energies(values).clamp_min(1e-36).rsqrt()[..., None]


def row_energy(planes: Tensor) -> Tensor:
    """The squared norm of each row, [F, 1, rows, 1], in one pass with no temporary."""
    return torch.linalg.vector_norm(planes, dim=-1, keepdim=True).square().sum(1, keepdim=True)


def energy(planes: Tensor) -> Tensor:
    """The squared norm of each frame, [F]."""
    return row_energy(planes).sum((1, 2, 3))


def per_frame(values: Tensor) -> Tensor:
    """``values`` [F], to broadcast against planes."""
    return values[:, None, None, None]


def marked_first(marks: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's marked places in ``marks`` [F, N], padded to the fullest frame's [F, K], and their marks."""
    order = marks.argsort(dim=1, descending=True, stable=True)[:, : max(int(marks.sum(1).max()), 1)]
    return order, marks.gather(1, order)


def take_rows(values: Tensor, rows: Tensor) -> Tensor:
    """Pick ``rows`` [F, K'] from each frame of ``values`` [F or 1, C, K, W]."""
    frames, planes, count, width = values.shape
    start = torch.arange(frames * planes, device=rows.device).view(frames, planes, 1) * count
    index = start + rows[:, None]
    return values.flatten(0, 2).index_select(0, index.flatten()).view(*index.shape, width)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def smaller_gram(matrices: Tensor) -> Tensor:
    """A A^H or A^H A, whichever is smaller. The two share their non-zero eigenvalues."""
    return matrices @ matrices.mH if matrices.shape[1] <= matrices.shape[2] else matrices.mH @ matrices


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors. A frame that has diverged is found by its result, and must not stop the others."""
    matrices = matrices.nan_to_num(0, 0, 0)
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError:  # single precision can fail to converge where many eigenvalues are the same
        values, vectors = torch.linalg.eigh(matrices.to(torch.complex128))
    return values.to(matrices.real), vectors.to(matrices)


def chirps(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Values of unit amplitude that serve as random probes, and need no generator."""
    index = torch.arange(math.prod(shape), dtype=torch.float64, device=like.device).view(shape)
    return torch.exp(2j * torch.pi * (index.square() * 0.5**0.5).frac()).to(like)
