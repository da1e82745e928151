"""Bussgang's decomposition, r = k y + offset + n_q with n_q uncorrelated with a Gaussian y (paper, section III-B)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.system.quantiser import Quantiser, gaussian_cells, gaussian_pdf

_HERMITE_TERMS = 96


class Bussgang(NamedTuple):
    """The decomposition of each sample. All fields have the shape of the input power.

    Attributes:
        gain: k, the diagonal of the paper's K.
        offset: the mean of each real part of the output. It is zero for a symmetric quantiser.
        distortion: the variance of the complex n_q.
    """

    gain: Tensor
    offset: Tensor
    distortion: Tensor


def bussgang(quantiser: Quantiser, input_power: Tensor) -> Bussgang:
    """The diagonal form, for a circular Gaussian input of power ``input_power``, [F] or [F, T]."""
    std = (input_power / 2).sqrt()
    thresholds, levels = _tables(quantiser, std)
    mass, centroid = gaussian_cells(thresholds)
    offset = (mass * levels).sum(-1)
    centred = levels - offset[..., None]
    linear = (mass * centred * centroid).sum(-1)
    variance = (mass * centred.square()).sum(-1)
    return Bussgang(linear / std, offset, 2 * (variance - linear.square()).clamp_min(0))


def with_centroids(quantiser: Quantiser, input_power: Tensor) -> Quantiser:
    """The same cells labelled by their centroids: the labels with the least Bussgang noise."""
    std = (input_power / 2).sqrt()[:, None]
    return Quantiser(quantiser.thresholds, gaussian_cells(quantiser.thresholds / std)[1] * std)


def centroid_model(thresholds: Tensor, input_power: Tensor) -> tuple[Tensor, Tensor]:
    """With centroids as labels: r / k for each cell, [F, L], and the variance of n_q / k, [F].

    Their gain k is 1 less their share of distortion. It is near 0 where an offset saturates the ADC.
    """
    std = (input_power / 2).sqrt()[:, None]
    mass, centroid = gaussian_cells(thresholds / std)
    gain = (mass * centroid.square()).sum(1).clamp_min(1e-6)
    return centroid * std / gain[:, None], input_power * (1 / gain - 1).relu()


def distortion_covariance(quantiser: Quantiser, covariance: Tensor) -> Tensor:
    """E[n_q n_q^H] for a circular Gaussian input of ``covariance`` [F, T, T]: the paper's R_nqnq.

    By Mehler's formula two outputs whose inputs have correlation rho have covariance sum_i c_i c'_i rho^i, where
    c_i are the quantiser's Hermite coefficients. The term i = 1 is the linear part. The tail of the series decays
    like that of any step function, so it is given the shape of the arcsine law's tail. That is exact at 1 bit.
    """
    input_power = covariance.diagonal(dim1=1, dim2=2).real
    std = (input_power / 2).sqrt()
    rho = covariance / (2 * std[:, :, None] * std[:, None, :])
    # The last two entries give the odd part in Im(rho), which is the part that a circular model can hold.
    rho = torch.stack((rho.real, rho.imag, -rho.imag)).clamp(-1, 1)
    rho[0].diagonal(dim1=1, dim2=2).fill_(1)

    thresholds, levels = _tables(quantiser, std)
    coefficients = _hermite_coefficients(thresholds, levels.diff(dim=-1))
    sign = _hermite_coefficients(thresholds.new_zeros(1), thresholds.new_full((1,), 2.0)).square()
    series, sign_tail, term = torch.zeros_like(rho), 2 / math.pi * rho.asin() - sign[0] * rho, rho
    for order in range(1, _HERMITE_TERMS):
        term = term * rho
        series = series + coefficients[:, :, None, order] * coefficients[:, None, :, order] * term
        sign_tail = sign_tail - sign[order] * term
    left = bussgang(quantiser, input_power).distortion / 2 - coefficients[..., 1:].square().sum(-1)
    left = (left.clamp_min(0) / (1 - sign.sum())).sqrt()
    series = series + left[:, :, None] * left[:, None, :] * sign_tail
    return torch.complex(2 * series[0], series[1] - series[2])


def _tables(quantiser: Quantiser, std: Tensor) -> tuple[Tensor, Tensor]:
    """Thresholds in units of ``std``, and levels, shaped to broadcast against ``std[..., None]``."""
    shape = (-1, *(1,) * (std.ndim - 1))
    return quantiser.thresholds.unflatten(0, shape) / std[..., None], quantiser.levels.unflatten(0, shape)


def _hermite_coefficients(thresholds: Tensor, jumps: Tensor) -> Tensor:
    """c_i = E[Q(y) He_i(y)] / sqrt(i!) for i = 1, 2, ..., along the last axis."""
    previous, current = torch.zeros_like(thresholds), gaussian_pdf(thresholds)
    coefficients = []
    for order in range(1, _HERMITE_TERMS + 1):
        coefficients.append((jumps * current).sum(-1) / math.sqrt(order))
        previous, current = current, (thresholds * current - math.sqrt(order - 1) * previous) / math.sqrt(order)
    return torch.stack(coefficients, dim=-1)
