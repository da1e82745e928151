"""A capture as the linear model z = A x U^T + noise that every estimator starts from.

Everything is measured in units of the noise, so no result depends on the scale of Y. The columns of A have unit
length, and row n of x is device n's angular channel times sqrt(``scale``). In these units the noise of a device's
matched filter is 1, and the paper's epsilon and b are multiplied by ``scale``.

With OFDM a device has a row for each of its frequency modes, and a symbol has S samples. Narrowband has one of each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate, pilots_of
from unfolded_mm.estimators.cells import antenna_cells, shared_cells
from unfolded_mm.estimators.held_out import received
from unfolded_mm.operations.grid import FourierGrid, Grid
from unfolded_mm.operations.likelihood import Cells
from unfolded_mm.system.antennas import Antennas
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.linearisation import MOST_WEIGHT, linearised, thermal_noise, typical_noise, whitened
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import per_frame, take_rows, to_complex, to_planes

_LEAST_SNR = 1e-12


@dataclass(frozen=True, eq=False)
class Problem:
    """F frames, linearised by Bussgang's decomposition.

    Attributes:
        observation: Z = (R - offset) / k in the antenna domain, as planes [F, 2, T S, M].
        noise_var: thermal plus quantisation noise of Z in the capture's units, float64 [F].
        nudge: zeros like ``observation`` that carry its gradient with respect to a quantised R, if that is wanted.
        antennas: what differs between antennas, if anything. Z then has their offsets and gains taken out.
        precision: then the inverse of each antenna's noise, about 1 on average, [F, 1, 1, M].
        weights: that with a cap, and a mean of 1: how much each antenna's squared residual counts.
    """

    capture: Capture
    pilots: Pilots
    grid: Grid
    observation: Tensor
    noise_var: Tensor
    nudge: Tensor | None = None
    antennas: Antennas | None = None
    precision: Tensor | None = None
    weights: Tensor | None = None

    @classmethod
    def of(
        cls,
        capture: Capture,
        pilots: Pilots | None = None,
        grid: Grid | None = None,
        *,
        centroids: bool = True,
        most_weight: float = MOST_WEIGHT,
    ) -> "Problem":
        """With the diagonal form of the paper's Sigma.

        With ``centroids`` each sample stands for its cell's centroid, whatever level labels the cell. That changes
        nothing for a matched Lloyd-Max quantiser, and lowers the noise of any other. Unlike antennas always use them.
        """
        pilots, grid = pilots or pilots_of(capture), grid or FourierGrid(capture.array)
        return cls(capture, pilots, grid, *linearised(capture, pilots.slots.crest, centroids, most_weight))

    @classmethod
    def whitened(cls, capture: Capture, grid: Grid, *, centroids: bool = True) -> "Problem":
        """With the full Sigma, which gives each frame pilots of its own. Unlike antennas get the diagonal form."""
        if capture.band is not None:
            raise InputError("covariance=full takes narrowband captures alone: for OFDM use covariance=diagonal")
        if not capture.antennas_alike:
            return cls.of(capture, grid=grid)
        observation, symbols = whitened(capture, centroids)
        unit = torch.ones_like(capture.noise_var)
        return cls(capture, Pilots(symbols, capture.g), grid, to_planes(observation), unit)

    def select(self, frames: Tensor) -> "Problem":
        """What ``estimate`` needs for some of the frames."""
        capture, pilots = self.capture.select(frames), self.pilots.select(frames)
        return Problem(capture, pilots, self.grid, self.observation[frames], self.noise_var[frames])

    @cached_property
    def snr(self) -> Tensor:
        """||p_n||^2 / noise_var, [F, 1, N, 1]: the inverse of v_n, the noise of device n's matched filter."""
        return (
            (self.pilots.energy / self.noise_var[:, None]).clamp_min(_LEAST_SNR).to(self.observation)[:, None, :, None]
        )

    @cached_property
    def scale(self) -> Tensor:
        """|x|^2 in these units over |x|^2 in the paper's, [F, 1, N, 1]."""
        return self.snr * self.grid.norm

    @cached_property
    def input_power(self) -> Tensor:
        """Mean |Y|^2, [F, 1, 1, 1]."""
        if self.antennas is not None:
            return per_frame((self.antennas.signal / self.noise_var).to(self.observation)) + self.thermal
        return per_frame((self.capture.input_power / self.noise_var).to(self.observation))

    @cached_property
    def thermal(self) -> Tensor:
        """The thermal share of the noise, [F, 1, 1, 1]."""
        thermal = (
            thermal_noise(self.capture) if self.antennas is None else typical_noise(self.antennas.thermal, MOST_WEIGHT)
        )
        return per_frame((thermal / self.noise_var).to(self.observation))

    @property
    def signal_power(self) -> Tensor:
        """What the devices add to ``input_power``, and at least 1% of it, [F, 1, 1, 1]."""
        return (self.input_power - self.thermal).maximum(0.01 * self.input_power)

    @property
    def one_bit(self) -> bool:
        """Whether the ADCs give only signs."""
        return self.cells is not None and self.cells.sign_power is not None

    def weighted(self, residual: Tensor) -> Tensor:
        """``residual`` [F, 2, T, M] scaled so that its energy is the weighted one."""
        return residual if self.weights is None else residual * self.weights.sqrt()

    @property
    def weighted_noise(self) -> Tensor | float:
        """The noise in a ``weighted`` residual, [F]. It is under 1 where an antenna's weight is capped."""
        return 1.0 if self.weights is None else self.weights.div(self.precision).mean((1, 2, 3))  # type: ignore[arg-type]

    def trust(self, variance: Tensor) -> Tensor | None:
        """The best weights when the residual also holds signal of ``variance`` at every antenna."""
        if self.precision is None:
            return None
        weights = self.precision / (1 + self.precision * variance)
        return weights / weights.mean(-1, keepdim=True)

    def first_observation(self) -> Tensor:
        """The slots, with each antenna counted as it should be before anything is known of the signal."""
        trust = self.trust(self.input_power - self.thermal)
        return self.pilots.slots.from_samples(self.observation if trust is None else self.observation * trust)

    @cached_property
    def cells(self) -> Cells | None:
        """What the exact likelihood needs, or None if it is the linear model with equal noise."""
        # One sample may have the power of the whole symbol.
        peak = 1 if self.pilots.slots.crest is None else self.pilots.slots.crest.shape[1]
        if self.antennas is not None:
            return antenna_cells(self.capture, self.noise_var, self.antennas, self.input_power, peak)
        if self.capture.cells is None:
            return None
        return shared_cells(self.capture, self.noise_var, self.thermal, self.input_power, peak)

    def relinearised(
        self, prediction: Tensor, variance: Tensor, profile: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``Cells.linearise`` for a ``prediction`` of the slots with ``variance`` [F, 1, slots or 1, 1]."""
        assert self.cells is not None
        slots = self.pilots.slots
        pooled: Callable[[Tensor], Tensor] = slots.pooled
        if slots.crest is not None:
            variance = variance.expand(-1, -1, prediction.shape[2], -1)
        elif variance.shape[2] > 1 and self.pilots.bursty:
            pooled = partial(torch.mean, dim=1, keepdim=True)
        observation, noise = self.cells.linearise(
            slots.to_samples(prediction), slots.sample_variance(variance), pooled, profile
        )
        observation = observation if self.nudge is None else observation + self.nudge
        return slots.from_samples(observation), slots.slot_variance(noise)

    @property
    def log_odds(self) -> float:
        """log(q_s / (1 - q_s))."""
        return math.log(self.capture.activity_ratio / (1 - self.capture.activity_ratio))

    def zeros(self, rows: int | None = None) -> Tensor:
        """x = 0, as planes [F, 2, K, G], for all rows or for so many."""
        return self.observation.new_zeros(self.capture.frames, 2, rows or self.snr.shape[2], self.grid.size)

    def estimate(self, rows: Tensor, llr: Tensor, devices: Tensor | None = None) -> Estimate:
        """The result for complex antenna-domain ``rows`` [F, K, M] in these units, and ``llr`` [F, N].

        ``devices`` [F, K] says which rows they are if some are left out.
        """
        gain = self.snr.rsqrt() if devices is None else take_rows(self.snr.rsqrt(), devices)
        if self.capture.antenna_gains is not None:
            rows = rows * self.capture.antenna_gains
        # The data say nothing about a device with no gain.
        llr = torch.where(self.pilots.energy.unflatten(1, (llr.shape[1], -1)).any(2), llr, self.log_odds)
        return Estimate(self.pilots.channels(rows * gain[:, 0], devices), llr > 0, llr)

    def rows(self, channels: Tensor) -> Tensor:
        """The inverse of ``estimate``: from ``channels`` to rows [F, K, M], zero at a dead antenna."""
        return self.ahead_of_gains(self.pilots.coefficients(channels) * self.snr[:, 0].sqrt())

    def signal(self, rows: Tensor) -> Tensor:
        """The noiseless ``observation`` that complex ``rows`` [F, K, M] give."""
        return self.pilots.slots.to_samples(to_planes(self.pilots.send(rows)))

    def predict(self, channels: Tensor, used: Tensor | None = None) -> Tensor:
        """The noiseless ``observation`` of ``channels``, as an ``Estimate`` has them, or of those ``used`` [F, N]."""
        signal = self.ahead_of_gains(received(self.capture, channels, used))
        return to_planes(signal) * per_frame(self.noise_var.rsqrt().to(self.observation))

    def on_subcarriers(self, planes: Tensor) -> Tensor:
        """``planes`` that are laid out like ``observation``, as complex [F, M, T, P]. Narrowband has P = 1."""
        samples = to_complex(planes).mT.unflatten(2, (self.capture.pilot_length, -1))
        return samples if self.capture.band is None else self.capture.band.to_subcarriers(samples)

    def ahead_of_gains(self, values: Tensor) -> Tensor:
        """Complex ``values`` [..., M] over the antennas' gains."""
        return self.capture.ahead_of_gains(values)
