"""A least-squares fit of a few devices to a frame. With no prior, it shows the noise and the powers as they are."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.checking.frames import Frames, energies
from unfolded_mm.system.planes import abs2

# With more devices than this share of the symbols, a frame is crowded: too little is left to measure the noise by.
_CROWDED = 0.6


@dataclass(frozen=True, eq=False)
class Refit:
    """K devices fitted to one frame, in units of the stated noise.

    Attributes:
        devices: which, [K].
        power: the mean |x|^2 of each, less ``error``, [K].
        error: the part that noise adds to it, [K].
        snr: what g and D predict for the ``power`` of every device, [N].
        noise: the residual's power per degree of freedom.
        thermal: the share of the stated noise that is not the ADC's.
        total: the power of the samples.
        unevenness: the relative variance of that among the antennas.
        residual: complex [T, M].
    """

    devices: np.ndarray
    power: np.ndarray
    error: np.ndarray
    snr: np.ndarray
    noise: float
    thermal: float
    total: float
    unevenness: float
    residual: Tensor

    @property
    def freedom(self) -> int:
        """The symbols that the devices leave."""
        return len(self.residual) - len(self.devices)

    @cached_property
    def dominance(self) -> float:
        """1 if one device makes all the input, and 1 / K if K share it. Near 0 the ADC's input is Gaussian."""
        return min(float(np.square(self.power / (len(self.residual) * self.total + 1e-30)).sum()), 1.0)

    @cached_property
    def clear(self) -> float:
        """The least power that neither noise nor an ADC's distortion would give a silent device."""
        chance = stands_out(self.residual.shape[1], len(self.snr)) - 1
        error = float(np.median(self.error)) if len(self.error) else self.noise
        return max(2 * chance, 1) * error + 12 * (1 - self.thermal) * self.dominance


def refit(frames: Frames, frame: int, devices: Tensor) -> Refit:
    """Fit the pilots of ``devices`` [K] to one of ``frames``."""
    samples, pilots = frames.samples[frame], frames.pilots[frame].index_select(1, devices)
    exact = pilots.to(torch.complex128)
    gram = exact.mH @ exact
    gram.diagonal().add_(1e-10)
    inverse = torch.linalg.inv(gram)
    rows = (inverse @ exact.mH).to(samples) @ samples
    residual = torch.addmm(samples, pilots, rows, alpha=-1)
    noise = float(energies(residual).sum()) / (samples.shape[1] * (len(samples) - len(devices)))
    error = noise * _array(inverse.diagonal().real)
    by_antenna = _array(abs2(samples).mean(0))
    total = float(by_antenna.mean())
    return Refit(
        devices.numpy(force=True),
        _array(energies(rows)) / samples.shape[1] - error,
        error,
        _array(frames.snr[frame]),
        noise,
        float(frames.thermal[frame]),
        total,
        float(by_antenna.var()) / (total**2 + 1e-60),
        residual,
    )


def capacity(frames: Frames) -> int:
    """The most devices that are fitted to a frame."""
    return int(_CROWDED * frames.samples.shape[1])


def stands_out(terms: float, candidates: int) -> float:
    """What the largest of ``candidates`` means of ``terms`` unit exponentials seldom exceeds."""
    surprise = (math.log(candidates) + 2) / terms
    return 1 + math.sqrt(2 * surprise) + 2 * surprise / 3


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(float)
