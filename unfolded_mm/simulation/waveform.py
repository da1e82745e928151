"""OFDM: Y[m, t, p] = sum_n sqrt(g_n) H[m, n, p] D[n, t, p] + V, of which the ADCs sample the unitary IDFT."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError, check_flag, check_integer, check_number
from unfolded_mm.limits import MAX_SUBCARRIERS
from unfolded_mm.simulation.nr import NR_PILOTS
from unfolded_mm.simulation.pilots import PILOTS
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.band import NORMAL_PREFIX, Band
from unfolded_mm.system.tensors import complex_tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Waveform:
    """The keys of a ``Scenario`` that make it OFDM. Times are in seconds.

    Attributes:
        subcarriers: P. None is narrowband.
        subcarrier_spacing: in Hz.
        fft_size: S. More than P leaves guard bands on both sides. None is P.
        frequency_domain: whether the ADCs take the subcarriers themselves, in place of time samples.
        max_delay: what the capture states. None is the normal cyclic prefix. Later paths are not cut off.
        timing_error: each device in each frame is late by up to this.
        path_delay: the longest delay of the channel models that have no delays of their own.
        comb: device n sends on the subcarriers p with p = n modulo this, at this many times the power.
        same_pilots: whether a device sends the same symbols on every subcarrier.
    """

    subcarriers: int | None = None
    subcarrier_spacing: float = 30e3
    fft_size: int | None = None
    frequency_domain: bool = False
    max_delay: float | None = None
    timing_error: float = 0.0
    path_delay: float = 1e-6
    comb: int = 1
    same_pilots: bool = False

    def check_waveform(self) -> None:
        if self.subcarriers is None:
            for field in fields(Waveform):
                if getattr(self, field.name) != field.default:
                    raise InputError(f"{field.name} applies to OFDM alone: set subcarriers, or leave {field.name} out")
            return
        check_integer("subcarriers (null for narrowband)", self.subcarriers, 1, MAX_SUBCARRIERS)
        check_number("subcarrier_spacing (in Hz)", self.subcarrier_spacing, 1e-3, 1e12)
        for name in ("frequency_domain", "same_pilots"):
            check_flag(name, getattr(self, name))
        if self.fft_size is not None:
            check_integer("fft_size", self.fft_size, self.subcarriers, MAX_SUBCARRIERS)
            if self.frequency_domain:
                raise InputError("fft_size applies to time samples alone: leave it out, or set frequency_domain=false")
        for name in ("timing_error", "path_delay", *(() if self.max_delay is None else ("max_delay",))):
            check_number(f"{name} (in seconds)", getattr(self, name), 0, 1e3 / self.subcarrier_spacing)
        check_integer("comb", self.comb, 1, self.subcarriers)
        if (band := self.band) is not None and self.timing_error > band.max_delay:
            raise InputError(
                f"timing_error is {self.timing_error:g} s, beyond the max_delay of {band.max_delay:.3g} s: "
                "lower it, or raise max_delay"
            )

    @property
    def band(self) -> Band | None:
        if self.subcarriers is None:
            return None
        size = self.fft_size or self.subcarriers
        first = -(self.subcarriers // 2) if size > self.subcarriers else 0
        delay = NORMAL_PREFIX / self.subcarrier_spacing if self.max_delay is None else self.max_delay
        bins = tuple(range(first, first + self.subcarriers))
        return Band(self.subcarrier_spacing, bins, size, delay, self.frequency_domain)

    @property
    def tones(self) -> Tones | None:
        return None if (band := self.band) is None else Tones(band.frequencies, self.path_delay)

    def band_keys(self) -> dict[str, Any]:
        """The capture's keys that describe the band."""
        if (band := self.band) is None:
            return {}
        keys = {"subcarrier_spacing": band.spacing, "subcarriers": band.bins, "max_delay": band.max_delay}
        return keys | {"frequency_domain": band.frequency_domain}

    def sent_pilots(
        self, rng: np.random.Generator, pilots: Any, devices: int, symbols: int, dtype: torch.dtype
    ) -> Tensor:
        """D, from a name or an array: [N, T], or with OFDM [N, T, P] on each device's comb."""
        if isinstance(pilots, str) and pilots in NR_PILOTS and (band := self.band) is not None:
            return torch.from_numpy(NR_PILOTS[pilots](devices, symbols, band, self.comb)).to(dtype)
        pilots = self.draw_pilots(rng, pilots, devices, symbols) if isinstance(pilots, str) else pilots
        return self.on_subcarriers(complex_tensor("pilots", pilots).to("cpu", dtype))

    def draw_pilots(self, rng: np.random.Generator, kind: str, devices: int, symbols: int) -> np.ndarray:
        """[N, T], or [N, T, P] if they differ between subcarriers."""
        if self.subcarriers is None or self.same_pilots:
            return PILOTS[kind](rng, devices, symbols)
        # One long sequence in a shuffled order. In its own order, a Zadoff-Chu shift would look like a delay.
        sequences = PILOTS[kind](rng, devices, symbols * self.subcarriers)
        return rng.permutation(sequences, axis=1).reshape(devices, symbols, -1)

    def on_subcarriers(self, pilots: Tensor) -> Tensor:
        """With OFDM, ``pilots`` [N, T] or [N, T, P] as [N, T, P] on each device's comb."""
        if self.subcarriers is None:
            return pilots
        teeth = (torch.arange(self.subcarriers) - torch.arange(len(pilots))[:, None, None]) % self.comb == 0
        return torch.atleast_3d(pilots) * teeth * self.comb**0.5
