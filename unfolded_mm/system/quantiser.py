"""Scalar quantisers, applied to the real and imaginary parts separately (the paper's Q_B^c)."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import root
from scipy.special import ndtri
from torch import Tensor

from unfolded_mm.errors import InputError, check_integer, check_number
from unfolded_mm.limits import MAX_LEVELS
from unfolded_mm.system.tensors import real_tensor

# Up to this many thresholds, one comparison each is faster than a binary search.
_FEW_THRESHOLDS = 15
MAX_BITS = 8
# How far from a threshold, in standard deviations of the input, samples take part in its gradient.
_NEAR = 0.1


def gaussian_pdf(x: Tensor) -> Tensor:
    return torch.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def gaussian_cells(thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """The probability and the centroid of each cell under a unit Gaussian, both [..., L]."""
    far = torch.full_like(thresholds[..., :1], 1e6)
    edges = torch.cat((-far, thresholds.clamp(-1e5, 1e5), far), dim=-1)
    # Phi(x) = (1 + side - side erfc(|x| / sqrt(2))) / 2. Differencing its parts apart keeps tails precise.
    side = torch.ones_like(edges).copysign(edges.detach())
    mass = (side.diff() - (side * torch.erfc(side * edges / math.sqrt(2))).diff()) / 2
    centroid = -gaussian_pdf(edges).diff() / mass.clamp_min(1e-300)
    return mass, centroid.clamp(edges[..., :-1], edges[..., 1:])


def midpoints(values: Tensor) -> Tensor:
    """Between neighbours along the last axis."""
    return (values[..., 1:] + values[..., :-1]) / 2


def count_below(values: Tensor, thresholds: Tensor) -> Tensor:
    """How many of its frame's ``thresholds`` [F or 1, L-1] lie below each of ``values`` [F, ...]."""
    flat = values.flatten(1)
    thresholds = thresholds.to(flat).expand(len(flat), -1)
    if thresholds.shape[1] > _FEW_THRESHOLDS:
        count = torch.searchsorted(thresholds.contiguous(), flat.contiguous(), out_int32=True)
        return (count.to(torch.uint8) if thresholds.shape[1] < 256 else count).view(values.shape)
    count = torch.zeros_like(flat, dtype=torch.uint8)
    for threshold in thresholds.split(1, dim=1):
        count += (flat > threshold).view(torch.uint8)
    return count.view(values.shape)


def look_up(table: Tensor, cells: Tensor) -> Tensor:
    """The entry of its frame's ``table`` [F or 1, L] for each of ``cells`` [F, ...]."""
    return table.expand(len(cells), -1).gather(1, cells.flatten(1).long()).view(cells.shape)


@dataclass(frozen=True, eq=False)
class Quantiser:
    """Outputs ``levels[l]`` for an input in (``thresholds[l-1]``, ``thresholds[l]``].

    Attributes:
        thresholds: [F, L-1] in float64, with F = 1 if all frames share them. In the units of Y.
        levels: [F, L] likewise, in the units of R.
    """

    thresholds: Tensor
    levels: Tensor

    @classmethod
    def custom(cls, thresholds: Any, levels: Any) -> "Quantiser":
        """Check and wrap any increasing ``thresholds`` [L-1] or [F, L-1] and ``levels`` [L] or [F, L]."""
        tables = increasing_table("thresholds", thresholds), increasing_table("levels", levels)
        if tables[1].shape[1] != tables[0].shape[1] + 1:
            raise InputError(
                f"levels has {tables[1].shape[1]} values and thresholds {tables[0].shape[1]}: "
                "give one more level than thresholds"
            )
        return cls(*tables)

    @classmethod
    def lloyd_max(cls, bits: int) -> "Quantiser":
        """The quantiser of least squared error for a unit Gaussian (Max, 1960)."""
        check_integer("bits", bits, 1, MAX_BITS)
        thresholds = torch.tensor([_lloyd_max_thresholds(bits)], dtype=torch.float64)
        return cls(thresholds, gaussian_cells(thresholds)[1])

    @classmethod
    def uniform(cls, bits: int, clip: float | None = None) -> "Quantiser":
        """A mid-rise quantiser of full scale +-``clip``, by default the best for a unit Gaussian."""
        check_integer("bits", bits, 1, MAX_BITS)
        if clip is None:
            clip = _best_clip(bits)
        check_number("clip", clip, 1e-3, 1e3)
        edges = (torch.arange(2**bits + 1, dtype=torch.float64)[None] / 2 ** (bits - 1) - 1) * clip
        return cls(edges[:, 1:-1], midpoints(edges))

    def scaled(self, gain: Tensor | float) -> "Quantiser":
        """The same quantiser for an input whose standard deviation per real part is ``gain`` (scalar or [F])."""
        factor = torch.as_tensor(gain, dtype=torch.float64).reshape(-1, 1)
        return Quantiser(self.thresholds.to(factor) * factor, self.levels.to(factor) * factor)

    def __call__(self, signal: Tensor) -> Tensor:
        """Quantise a real or complex ``signal`` [F, ...]."""
        if signal.is_complex():
            return torch.view_as_complex(self(torch.view_as_real(signal.resolve_conj())))
        rows = signal.reshape(len(signal), -1)
        return look_up(self.levels.to(signal), count_below(rows, self.thresholds)).view(signal.shape)

    def straight_through(self, signal: Tensor) -> Tensor:
        """The same values, with the gradient that their mean has for a Gaussian ``signal`` of each frame's power.

        It reaches the signal, by Bussgang's gain, and the levels. Thresholds get theirs from the estimator's
        likelihood, and from the samples that a shift would move to the next cell.
        """
        if signal.is_complex():
            return torch.view_as_complex(self.straight_through(torch.view_as_real(signal.resolve_conj())))
        rows = signal.reshape(len(signal), -1)
        fixed = rows.detach()
        std = fixed.square().mean(1, keepdim=True).sqrt().clamp_min(torch.finfo(rows.dtype).tiny ** 0.5)
        thresholds, jumps = self.thresholds.to(rows), self.levels.detach().diff().to(rows)
        gain = (jumps * gaussian_pdf(thresholds.detach() / std)).sum(1, keepdim=True) / std
        change = gain * (rows - fixed)
        if thresholds.requires_grad:
            # A threshold that rises takes the samples near it one level down.
            width = _NEAR * std[..., None]
            near = gaussian_pdf((fixed[..., None] - thresholds.detach()[:, None]) / width) / width
            change = change - (near * (jumps * (thresholds - thresholds.detach()))[:, None]).sum(2)
        return self(signal) + change.view(signal.shape)


def increasing_table(name: str, values: Any) -> Tensor:
    """``values`` as a checked [F or 1, count] table."""
    table = torch.atleast_2d(real_tensor(name, values))
    if table.ndim != 2 or not 0 < table.shape[1] <= MAX_LEVELS:
        raise InputError(f"{name} has shape {list(table.shape)}: give up to {MAX_LEVELS} values, or a row per frame")
    if not (table.diff(dim=1) > 0).all():
        raise InputError(f"{name} must be strictly increasing: sort the values and remove repeats")
    return table


@cache
def _lloyd_max_thresholds(bits: int) -> list[float]:
    """The root of 'each threshold is midway between its centroids'. Lloyd's own iteration crawls at 8 bits."""

    def excess(thresholds: np.ndarray) -> np.ndarray:
        return thresholds - midpoints(gaussian_cells(torch.from_numpy(thresholds))[1]).numpy()

    # The high-resolution optimum has a point density proportional to pdf^(1/3): a Gaussian of variance 3.
    found = root(excess, math.sqrt(3) * ndtri(np.arange(1, 2**bits) / 2**bits), tol=1e-14).x
    return list((found - found[::-1]) / 2)


@cache
def _best_clip(bits: int) -> float:
    unit = Quantiser.uniform(bits, 1.0)
    clips = torch.linspace(1.5, 4.5, 1501, dtype=torch.float64)
    candidates = unit.scaled(clips)
    mass, centroid = gaussian_cells(candidates.thresholds)
    excess = (mass * candidates.levels * (candidates.levels - 2 * centroid)).sum(1)  # squared error, less 1
    return float(clips[excess.argmin()])
