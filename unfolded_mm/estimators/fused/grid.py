"""``FourierGrid`` on planes, with the padding, the scaling and the change of layout in one pass."""

from functools import cached_property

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
        self.unit = self.size**-0.5

    def to_antennas(self, planes: Tensor) -> Tensor:
        return self.unpacked(self.forward(self.packed(planes, self.shape)), self.array)

    def to_angles(self, planes: Tensor) -> Tensor:
        return self.unpacked(self.backward(self.packed(planes, self.array)), self.shape)

    def tapered(self, planes: Tensor) -> Tensor:
        """``planes`` as the array would see them through its ``taper``, padded."""
        return self.backward(self.forward(self.packed(planes, self.shape)).mul_(self._window))

    def padded(self, planes: Tensor) -> Tensor:
        """Room for the rows of ``planes``."""
        return planes.new_empty(planes.shape[0], planes.shape[2], self.size // self.shape[-1], 2 * self.shape[-1])

    def packed(self, planes: Tensor, shape: tuple[int, ...]) -> Tensor:
        _pack(planes, shape[-1], self.unit, padded := self.padded(planes))
        return padded

    def unpacked(self, padded: Tensor, shape: tuple[int, ...]) -> Tensor:
        planes = padded.new_empty(padded.shape[0], 2, padded.shape[1], shape[-1] * (shape[0] if shape[1:] else 1))
        _unpack(padded, shape[-1], planes)
        return planes

    def forward(self, padded: Tensor) -> Tensor:
        return torch.fft.fftn(padded.view(torch.complex64), dim=self._axes).view(torch.float32)

    def backward(self, padded: Tensor) -> Tensor:
        return torch.fft.ifftn(padded.view(torch.complex64), dim=self._axes, norm="forward").view(torch.float32)

    @cached_property
    def _window(self) -> Tensor:
        planes = self.taper(torch.empty(0, dtype=torch.float32, device="cpu")).expand(1, 2, 1, -1)
        return self.packed(planes, self.array)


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
