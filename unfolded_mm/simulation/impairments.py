"""What a real receiver and real devices add: Y = diag(c) H diag(sqrt(g)) (D * E) + dc 1^T + V, and mixed ADCs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError, check_flag, check_integer, check_number
from unfolded_mm.simulation.seeds import complex_normal
from unfolded_mm.system.quantiser import MAX_BITS, Quantiser


@dataclass(frozen=True, kw_only=True, eq=False)
class Impairments:
    """The keys of a ``Scenario`` that make the receiver and the devices imperfect. All are off by default.

    Attributes:
        phase_error_deg: the rms error of each antenna's phase, or ``random``.
        gain_error_db: the rms error of each antenna's gain.
        dead_antennas: how many give noise alone.
        dc_offset_db: the mean power of the antennas' offsets over the expected input. None for no offsets.
        receiver_known: whether the capture states those gains and offsets.
        noise_spread_db: the rms spread of the antennas' noise. The capture states it.
        frequency_offset_cycles: each device in each frame rotates by up to this many cycles over the pilot, either way.
        antenna_delay: with OFDM, each antenna is early or late by up to this many seconds.
        timing_advance: with OFDM, all devices arrive this many seconds earlier than the capture states.
        power_error_db: the rms error of each device's power in each frame.
        interferers: transmitters in each frame whose Gaussian symbols the capture does not hold.
        interferer_db: the power of each over a device of mean gain.
        fine_antennas: how many antennas, spread evenly, have ``fine_bits`` in place of ``bits``.
        fine_bits: None leaves them unquantised.
    """

    phase_error_deg: float | str = 0.0
    gain_error_db: float = 0.0
    dead_antennas: int = 0
    dc_offset_db: float | None = None
    receiver_known: bool = False
    noise_spread_db: float = 0.0
    frequency_offset_cycles: float = 0.0
    antenna_delay: float = 0.0
    timing_advance: float = 0.0
    power_error_db: float = 0.0
    interferers: int = 0
    interferer_db: float = 0.0
    fine_antennas: int = 0
    fine_bits: int | None = None

    @property
    def impaired(self) -> bool:
        """Whether there is anything that a capture does not state."""
        receiver = self.phase_error_deg or self.gain_error_db or self.dead_antennas or self.dc_offset_db is not None
        devices = self.frequency_offset_cycles or self.power_error_db or self.interferers
        return bool(devices or self.antenna_delay or self.timing_advance or (receiver and not self.receiver_known))

    def check_impairments(self, antennas: int, quantised: bool, ofdm: bool) -> None:
        if self.phase_error_deg != "random":
            check_number("phase_error_deg (or random)", self.phase_error_deg, 0, 360)
        for name in ("gain_error_db", "noise_spread_db", "power_error_db"):
            check_number(name, getattr(self, name), 0, 30)
        check_integer("dead_antennas", self.dead_antennas, 0, antennas - 1)
        if self.dc_offset_db is not None:
            check_number("dc_offset_db (null for none)", self.dc_offset_db, -100, 30)
        check_flag("receiver_known", self.receiver_known)
        check_number("frequency_offset_cycles", self.frequency_offset_cycles, 0, 1000)
        check_number("antenna_delay (in seconds)", self.antenna_delay, 0, 1e-2)
        check_number("timing_advance (in seconds)", self.timing_advance, -1e-2, 1e-2)
        if not ofdm and (self.antenna_delay or self.timing_advance):
            raise InputError("antenna_delay and timing_advance apply to OFDM alone: set subcarriers, or leave them out")
        check_integer("interferers", self.interferers, 0, 1000)
        check_number("interferer_db", self.interferer_db, -100, 100)
        check_integer("fine_antennas", self.fine_antennas, 0, antennas)
        if self.fine_bits is not None:
            check_integer("fine_bits (null for no quantiser)", self.fine_bits, 1, MAX_BITS)
        if self.fine_antennas and not quantised:
            raise InputError("fine_antennas needs a quantiser on the other antennas: set bits, or fine_antennas=0")

    def draw_antenna_gains(self, rng: np.random.Generator, antennas: int) -> Tensor | None:
        if not (self.phase_error_deg or self.gain_error_db or self.dead_antennas):
            return None
        phase, size = rng.standard_normal((2, antennas))
        random, dead = rng.uniform(-np.pi, np.pi, antennas), rng.permutation(antennas) < self.dead_antennas
        phase = random if isinstance(self.phase_error_deg, str) else phase * math.radians(self.phase_error_deg)
        return torch.from_numpy(np.exp(1j * phase) * 10 ** (size * self.gain_error_db / 20) * ~dead)

    def draw_antenna_delays(self, rng: np.random.Generator, antennas: int) -> Tensor:
        return torch.from_numpy(rng.uniform(-1, 1, antennas) * self.antenna_delay)

    def draw_dc_offset(self, rng: np.random.Generator, antennas: int, input_power: float) -> Tensor | None:
        if self.dc_offset_db is None:
            return None
        return complex_normal(rng, antennas) * (input_power * 10 ** (self.dc_offset_db / 10)) ** 0.5

    def draw_noise_profile(self, rng: np.random.Generator, antennas: int) -> Tensor | None:
        """Each antenna's noise over the mean."""
        if not self.noise_spread_db:
            return None
        profile = 10 ** (rng.normal(0, self.noise_spread_db, antennas) / 10)
        return torch.from_numpy(profile / profile.mean())

    def draw_power_errors(self, rng: np.random.Generator, frames: int, devices: int) -> Tensor | None:
        if not self.power_error_db:
            return None
        return torch.from_numpy(10 ** (rng.normal(0, self.power_error_db, (frames, devices)) / 10))

    def draw_frequencies(self, rng: np.random.Generator, frames: int, devices: int, symbols: int) -> Tensor | None:
        """In cycles per pilot symbol."""
        if not self.frequency_offset_cycles:
            return None
        return torch.from_numpy(rng.uniform(-1, 1, (frames, devices)) * self.frequency_offset_cycles / symbols)

    def digitise(self, received: Tensor, coarse: Quantiser, fine: Quantiser | None) -> tuple[Tensor, dict[str, Any]]:
        """R for ``received`` [F, M, ...], and the capture's keys that describe the ADCs."""
        output, antennas = coarse(received), received.shape[1]
        keys: dict[str, Any] = {"thresholds": coarse.thresholds, "levels": coarse.levels}
        if not self.fine_antennas:
            return output, keys
        marked = torch.zeros(antennas, dtype=torch.bool)
        marked[((torch.arange(self.fine_antennas) + 0.5) * antennas / self.fine_antennas).long()] = True
        output[:, marked] = received[:, marked] if fine is None else fine(received[:, marked])
        if fine is None:
            return output, keys | {"unquantised": marked}
        return output, {f"antenna_{name}": _merged(marked, getattr(fine, name), table) for name, table in keys.items()}


def _merged(marked: Tensor, fine: Tensor, coarse: Tensor) -> Tensor:
    """Two tables [F, .] as one per antenna, [F, M, .], padded with +inf."""
    width = max(fine.shape[1], coarse.shape[1])
    fine, coarse = (
        torch.nn.functional.pad(table, (0, width - table.shape[1]), value=math.inf) for table in (fine, coarse)
    )
    return torch.where(marked[:, None], fine[:, None], coarse[:, None])
