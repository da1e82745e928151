"""Antennas that are not alike: each with a gain, a DC offset, noise and an ADC of its own.

All of that is part of the likelihood. Estimators see the signal ahead of the gains, where channels are sparse in angle.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfolded_mm.system.bussgang import bussgang, centroid_model
from unfolded_mm.system.planes import abs2, per_frame, rotated, to_planes
from unfolded_mm.system.quantiser import Quantiser, midpoints

if TYPE_CHECKING:
    from unfolded_mm.system.capture import Capture

# A dead antenna is given this gain, relative to the others, which leaves it no weight and divides nothing by zero.
_DEAD = 1e-4
_LEAST_SIGNAL = 1e-3
# The outer ADC cells end this many standard deviations beyond the outer thresholds.
OUTER_CELL = 12.0


@dataclass(frozen=True, eq=False)
class Antennas:
    """F frames with each antenna's offset taken off, and its amplitude divided out. Float64 unless complex.

    Attributes:
        gains: complex [M], with a tiny one for a dead antenna.
        phase: of the gains, complex [M] of unit amplitude, or None if there are no gains.
        signal: the mean power ahead of the gains, [F].
        profile: each antenna's over that, [M]. It is 1 unless the site is known.
        thermal: the noise variance, [F, 1, 1, M].
        samples: what an unquantised antenna gave, as planes [F, 2, T, M].
        thresholds: [F, 2, M, L-1], padded with +inf. None if no antenna is quantised.
        levels: [F, M or 1, L], in the units of R.
        cells: each sample's index into them.
        unquantised: bool [M].
    """

    gains: Tensor
    phase: Tensor | None
    signal: Tensor
    profile: Tensor
    thermal: Tensor
    samples: Tensor
    thresholds: Tensor | None
    levels: Tensor | None
    cells: Tensor | None
    unquantised: Tensor

    @classmethod
    def of(cls, capture: "Capture", noise_var: Tensor) -> "Antennas":
        """For the mean thermal noise ``noise_var`` [F]."""
        amplitude = profile = noises = noise_var.new_ones(capture.antennas)
        offset, phase = noise_var.new_zeros(1, 2, 1, capture.antennas), None
        if capture.antenna_gains is not None:
            amplitude = abs2(capture.antenna_gains).double()
            amplitude, phase = (
                amplitude.maximum(_DEAD**2 * amplitude.mean()).sqrt(),
                torch.exp(1j * capture.antenna_gains.angle()),
            )
        if capture.dc_offset is not None:
            offset = to_planes(capture.dc_offset[None, None]).double()
        if capture.antenna_noise_var is not None and capture.antenna_noise_var.any():
            noises = (capture.antenna_noise_var / capture.antenna_noise_var.mean()).clamp_min(_DEAD**2)
        if capture.site is not None:
            profile = capture.site.covariance.diagonal().real.to(noise_var)
        signal = capture.input_power - noise_var - 2 * offset.square().mean()
        signal = signal.maximum(_LEAST_SIGNAL * capture.input_power) / (amplitude.square() * profile).mean()

        samples = to_planes(capture.samples.mT)
        thresholds, levels = capture.antenna_thresholds, capture.antenna_levels
        if capture.quantiser is not None:
            thresholds, levels = capture.quantiser.thresholds[:, None], capture.quantiser.levels[:, None]
        unquantised = capture.unquantised
        return cls(
            amplitude.to(capture.R) if phase is None else amplitude.to(phase) * phase,
            phase,
            signal,
            profile,
            per_frame(noise_var) * noises / amplitude.square(),
            (samples - offset.to(samples)) / amplitude.to(samples),
            None if thresholds is None else (thresholds[:, None] - offset.mT) / amplitude[:, None],
            levels,
            capture.cells,
            torch.full_like(amplitude, thresholds is None, dtype=torch.bool) if unquantised is None else unquantised,
        )

    def linear(self) -> tuple[Tensor, Tensor]:
        """Bussgang's model of each antenna: the observation [F, 2, T, M], and its noise variance [F, 1, 1, M]."""
        if self.thresholds is None:
            return self.ahead(self.samples), self.thermal
        rows, (quantiser, power) = self.thresholds.shape[:3], self._by_row()
        table, distortion = centroid_model(quantiser.thresholds, power)
        values, distortion = self._look_up(table.unflatten(0, rows)), distortion.view(rows).mean(1)[:, None, None]
        observation = torch.where(self.unquantised, self.samples, values)
        noise = self.thermal + distortion * ~self.unquantised
        # A dead antenna shows only noise. If it sits in one cell, a slightly wrong offset makes that far more than due.
        dead = abs2(self.gains) < 2 * _DEAD**2 * abs2(self.gains).mean()
        shown = 2 * observation.square().mean((1, 2), keepdim=True) * dead
        return self.ahead(observation), noise.maximum(shown.detach())

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The centre and the half-width of each sample's cell, [F, 2, T, M]. An unquantised sample's has no width."""
        samples = self.samples
        if self.thresholds is None:
            return samples, torch.zeros_like(samples)
        reach = self.thresholds.nan_to_num(posinf=0).abs().amax(-1, keepdim=True)
        beyond = OUTER_CELL * self._power().sqrt().mT + reach
        edges = torch.cat((-beyond, self.thresholds.minimum(beyond), beyond), dim=-1)
        centre, half_width = self._look_up(midpoints(edges)), self._look_up(edges.diff() / 2)
        return torch.where(self.unquantised, samples, centre), half_width * ~self.unquantised

    def slope(self) -> Tensor:
        """How far a quantised antenna's input moves, on average, for a unit change in R: [F, 2, 1, M]."""
        gain = bussgang(*self._by_row()).gain.view(len(self.samples), 2, 1, -1)
        return torch.where(self.unquantised | (gain < 1e-30), 0, 1 / gain)

    def ahead(self, planes: Tensor) -> Tensor:
        """``planes`` with the phases of the gains taken out."""
        return planes if self.phase is None else rotated(planes, self.phase.conj())

    def _power(self) -> Tensor:
        return per_frame(self.signal) * self.profile + self.thermal

    def _by_row(self) -> tuple[Quantiser, Tensor]:
        """The quantiser and the input power of each frame, real part and antenna."""
        assert self.thresholds is not None and self.levels is not None
        rows = self.thresholds.shape[:3]
        levels = self.levels.nan_to_num(posinf=0)[:, None].expand(*rows, -1).flatten(0, 2)
        return Quantiser(self.thresholds.flatten(0, 2), levels), self._power()[:, 0].expand(rows).flatten()

    def _look_up(self, table: Tensor) -> Tensor:
        """From [F, 2, M, L] to [F, 2, T, M]."""
        assert self.cells is not None
        return table.to(self.samples).mT.gather(2, self.cells.long())
