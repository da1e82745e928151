"""``FourierGrid`` on planes, with the padding, the scaling and the change of layout in one pass."""

import math
from functools import cached_property

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.estimators.fused.launch import LIGHT, Array, Frames, Real, helper, kernel
from unfolded_mm.system.grid import FourierGrid


class FusedGrid(FourierGrid):
    """Between its FFTs, rows are ``padded``: real [F, rows, lines, 2 x angles per line], with the parts interleaved.

    A linear array has one line. The FFTs themselves do not scale, so whoever packs or unpacks applies ``unit``.
    """

    def __init__(self, grid: FourierGrid) -> None:
        vars(self).update(vars(grid))
        self.unit, self._lines = self.size**-0.5, self.size // self.shape[-1]

    def to_antennas(self, planes: Tensor) -> Tensor:
        return torch.from_numpy(self.unpacked(self.forward(self.packed(planes, self.shape)), self.array))

    def to_angles(self, planes: Tensor) -> Tensor:
        return torch.from_numpy(self.unpacked(self.backward(self.packed(planes, self.array)), self.shape))

    def tapered(self, planes: Array) -> Array:
        """``planes`` as the array would see them through its ``taper``, padded."""
        padded = self.forward(self.packed(planes, self.shape))
        return self.backward(np.multiply(padded, self._window, out=padded))

    def padded(self, planes: Array) -> Array:
        """Room for the rows of ``planes``."""
        return np.empty((planes.shape[0], planes.shape[2], self._lines, 2 * self.shape[-1]), f32)

    def packed(self, planes: Array, shape: tuple[int, ...]) -> Array:
        _pack(planes, shape[-1], self.unit, padded := self.padded(planes))
        return padded

    def unpacked(self, padded: Array, shape: tuple[int, ...]) -> Array:
        _unpack(padded, shape[-1], planes := np.empty((len(padded), 2, padded.shape[1], math.prod(shape)), f32))
        return planes

    def forward(self, padded: Array) -> Array:
        rows = torch.from_numpy(padded.view(np.complex64))
        return torch.fft.fftn(rows, dim=self._axes).contiguous().numpy().view(f32)

    def backward(self, padded: Array) -> Array:
        rows = torch.from_numpy(padded.view(np.complex64))
        return torch.fft.ifftn(rows, dim=self._axes, norm="forward").contiguous().numpy().view(f32)

    @cached_property
    def _window(self) -> Array:
        taper = self.taper(torch.empty(0, dtype=torch.float32, device="cpu"))
        return self.packed(taper.expand(1, 2, 1, -1), self.array)


@helper
def pack(planes: Array, row: int, columns: int, scale: Real, padded: Array) -> None:
    """From ``planes`` [2, rows, lines x ``columns``] to one row of ``padded`` [rows, ., .]."""
    lines = planes.shape[2] // columns
    for line in range(padded.shape[1]):
        out, used = padded[row, line], columns if line < lines else 0
        real, imag = planes[0, row, line * columns :], planes[1, row, line * columns :]
        for m in range(used):
            out[2 * m], out[2 * m + 1] = scale * real[m], scale * imag[m]
        padding = out[2 * used :]
        for m in range(len(padding)):
            padding[m] = 0


@helper
def unpack(padded: Array, row: int, columns: int, planes: Array) -> None:
    """The reverse, with no scale."""
    for line in range(planes.shape[2] // columns):
        pairs, real, imag = padded[row, line], planes[0, row, line * columns :], planes[1, row, line * columns :]
        for m in range(columns):
            real[m], imag[m] = pairs[2 * m], pairs[2 * m + 1]


@kernel(LIGHT)
def _pack(frames: Frames, planes: Array, columns: int, scale: float, padded: Array) -> None:
    for f in range(*frames):
        for row in range(planes.shape[2]):
            pack(planes[f], row, columns, f32(scale), padded[f])


@kernel(LIGHT)
def _unpack(frames: Frames, padded: Array, columns: int, planes: Array) -> None:
    for f in range(*frames):
        for row in range(planes.shape[2]):
            unpack(padded[f], row, columns, planes[f])
