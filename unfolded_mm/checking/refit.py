"""A least-squares fit of a few devices to a frame. With no prior, it shows the noise and the powers as they are."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.checking.regression import Design
from unfolded_mm.system.planes import abs2, energies


@dataclass(frozen=True, eq=False)
class Refit:
    """K devices fitted to one frame, in units of the stated noise.

    Attributes:
        devices: which, [K].
        power: the energy per antenna of each, less ``error``, [K].
        error: the part that noise adds to it, [K].
        snr: what g and D predict for the ``power`` of every device, [N].
        noise: the residual's power per degree of freedom.
        thermal: the share of the stated noise that is not the ADC's.
        total: the power of the samples.
        unevenness: the relative variance of that among the antennas.
        residual: complex [T, M].
        freedom: the rows less the columns that were fitted.
        taps: the columns that a device has.
        full: whether no more columns could have been fitted.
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
    freedom: int
    taps: int
    full: bool

    @cached_property
    def dominance(self) -> float:
        """1 if one device makes all the input, and 1 / K if K share it. Near 0 the ADC's input is Gaussian."""
        return min(float(np.square(self.power / (len(self.residual) * self.total + 1e-30)).sum()), 1.0)

    @cached_property
    def clear(self) -> float:
        """The least power that neither noise nor an ADC's distortion would give a silent device."""
        chance = stands_out(self.residual.shape[1], len(self.snr)) - 1
        error = float(np.median(self.error)) if len(self.error) else self.noise
        # What a device's own taps cannot hold, as from a late path, is taken up by those of others.
        leak = 0.03 * self.power.max(initial=0) * (self.taps > 1)
        return float(max(2 * chance, 1) * error + 12 * (1 - self.thermal) * self.dominance + leak)


def refit(design: Design, frame: int, taken: Tensor) -> Refit:
    """Fit the columns ``taken`` to one frame."""
    samples, columns = design.samples[frame], design.columns[frame].mT.index_select(0, taken).mT
    exact = columns.to(torch.complex128)
    gram = exact.mH @ exact
    gram.diagonal().add_(1e-10)
    inverse = torch.linalg.inv(gram)
    rows = (inverse @ exact.mH).to(samples) @ samples
    residual = torch.addmm(samples, columns, rows, alpha=-1)
    antennas, freedom = samples.shape[1], len(samples) - len(taken)
    noise = float(energies(residual).sum()) / (antennas * freedom)

    # A device's signal is the sum over its taps, which need not be orthogonal.
    devices, owner = (taken // design.taps).unique(return_inverse=True)
    own = gram * (owner[:, None] == owner)
    energy = (rows.conj() * (own.to(rows) @ rows)).real.mean(1)
    power, error = (
        np.bincount(owner.numpy(force=True), _array(part)) for part in (energy, noise * (own * inverse.mT).real.sum(1))
    )
    by_antenna = _array(abs2(samples).mean(0))
    total = float(by_antenna.mean())
    return Refit(
        devices=devices.numpy(force=True),
        power=power - error,
        error=error,
        snr=_array(design.snr[frame]),
        noise=noise,
        thermal=float(design.thermal[frame]),
        total=total,
        unevenness=float(by_antenna.var()) / (total**2 + 1e-60),
        residual=residual,
        freedom=freedom,
        taps=design.taps,
        full=len(taken) >= design.capacity,
    )


def stands_out(terms: float, candidates: int) -> float:
    """What the largest of ``candidates`` means of ``terms`` unit exponentials seldom exceeds."""
    surprise = (math.log(candidates) + 2) / terms
    return 1 + math.sqrt(2 * surprise) + 2 * surprise / 3


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(float)
