"""A capture as the linear model z = A x U^T + noise that every estimator starts from.

Everything is measured in units of the noise, so no result depends on the scale of Y. The columns of A have unit
length, and row n of x is device n's angular channel times sqrt(``scale``). In these units the noise of a device's
matched filter is 1, and the paper's epsilon and b are multiplied by ``scale``.

With OFDM a device has a row for each of its frequency modes, and a symbol has S samples. Narrowband has one of each.
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from unfolded_mm.errors import EstimationWarning, InputError
from unfolded_mm.estimators.base import Estimate, pilots_of
from unfolded_mm.estimators.fused.grid import FusedGrid
from unfolded_mm.estimators.fused.launch import can_fuse
from unfolded_mm.estimators.fused.likelihood import FusedCells
from unfolded_mm.limits import check_bytes
from unfolded_mm.system.antennas import OUTER_CELL, Antennas
from unfolded_mm.system.bussgang import bussgang, distortion_covariance, with_centroids
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.grid import FourierGrid, Grid
from unfolded_mm.system.likelihood import Cells
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import take_rows, to_complex, to_planes
from unfolded_mm.system.quantiser import look_up

# Thermal noise is taken to be at least this share of the input power, so that a noise_var of 0 can be used.
_LEAST_NOISE = 1e-10
_LEAST_SNR = 1e-12
# The most that an antenna counts for in a linear model, against a typical one. More would only slow the descent.
MOST_WEIGHT = 4.0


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
        fused: whether the element-wise work goes to the kernels of ``estimators.fused``.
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
    fused: bool = False

    @classmethod
    def of(
        cls,
        capture: Capture,
        pilots: Pilots,
        grid: Grid | None = None,
        *,
        centroids: bool = True,
        most_weight: float = MOST_WEIGHT,
    ) -> "Problem":
        """With the diagonal form of the paper's Sigma.

        With ``centroids`` each sample stands for its cell's centroid, whatever level labels the cell. That changes
        nothing for a matched Lloyd-Max quantiser, and lowers the noise of any other. Unlike antennas always use them.
        """
        grid = grid or FourierGrid(capture.array)
        problem = cls._linearised(capture, pilots, grid, centroids, most_weight)
        if capture.cells is None or (crest := pilots.slots.crest) is None:
            return problem
        return problem._joined(cls._linearised(capture.by_sample(crest), pilots, grid, centroids, most_weight))

    def _joined(self, parts: "Problem") -> "Problem":
        """With the linearisation of ``parts``, in which each sample of a symbol is a frame with its own power."""
        noise, power = (value.view(self.capture.frames, -1) for value in (parts.noise_var, parts.capture.input_power))
        # The noise that counts is where the signal is.
        noise_var = (noise * power).sum(1) / power.sum(1)
        unit = _column((noise / noise_var[:, None]).sqrt().flatten().to(self.observation))

        def joined(planes: Tensor) -> Tensor:
            return (planes * unit).unflatten(0, noise.shape).permute(0, 2, 3, 1, 4).flatten(2, 3)

        nudge = None if parts.nudge is None else joined(parts.nudge)
        return replace(self, observation=joined(parts.observation), noise_var=noise_var, nudge=nudge)

    @classmethod
    def _linearised(
        cls, capture: Capture, pilots: Pilots, grid: Grid, centroids: bool, most_weight: float
    ) -> "Problem":
        if not capture.antennas_alike:
            return cls._of_unlike_antennas(capture, pilots, grid, most_weight)
        real, noise_var = capture.R.real.dtype, thermal_noise(capture)
        if capture.quantiser is None or capture.cells is None:
            return cls(capture, pilots, grid, _samples(capture) * _column(noise_var.rsqrt().to(real)), noise_var)
        quantiser = with_centroids(capture.quantiser, capture.input_power) if centroids else capture.quantiser
        gain, offset, distortion = bussgang(quantiser, capture.input_power)
        noise_var = noise_var + distortion / gain.square()
        factor = 1 / (gain * noise_var.sqrt())
        observation = look_up(((quantiser.levels - offset[:, None]) * factor[:, None]).to(real), capture.cells)
        if not capture.R.requires_grad:
            return cls(capture, pilots, grid, observation, noise_var)
        # A table has no slope, so the gradient is that of Z = R / k, with the k of R's own levels.
        slope = 1 / (bussgang(capture.quantiser, capture.input_power).gain * noise_var.sqrt())
        nudge = _change(capture) * _column(slope.to(real))
        return cls(capture, pilots, grid, observation + nudge, noise_var, nudge)

    @classmethod
    def _of_unlike_antennas(cls, capture: Capture, pilots: Pilots, grid: Grid, most_weight: float) -> "Problem":
        antennas = Antennas.of(capture, thermal_noise(capture))
        observation, noise = antennas.linear()
        noise_var = _typical(noise, most_weight)
        unit, nudge = _column(noise_var.rsqrt()).to(observation), None
        if capture.R.requires_grad and capture.cells is not None:
            nudge = antennas.ahead(_change(capture) * antennas.slope().to(unit)) * unit
        observation = observation * unit if nudge is None else observation * unit + nudge
        precision = (_column(noise_var) / noise).to(unit)
        weights = precision.clamp_max(most_weight)
        return cls(capture, pilots, grid, observation, noise_var, nudge, antennas, precision, weights)

    @classmethod
    def whitened(cls, capture: Capture, grid: Grid, *, centroids: bool = True) -> "Problem":
        """With the full Sigma, which is a T x T matrix kron I. Whitening by it gives each frame pilots of its own."""
        if capture.band is not None:
            raise InputError("covariance=full takes narrowband captures alone: for OFDM use covariance=diagonal")
        if not capture.antennas_alike:
            message = "covariance=full needs antennas that are alike, so the diagonal form is used"
            warnings.warn(message, EstimationWarning, stacklevel=2)
            return cls.of(capture, pilots_of(capture), grid)
        # The Hermite series holds about 30 real matrices at its peak.
        size = 30 * 8 * capture.frames * capture.pilot_length**2
        check_bytes(f"covariance=full with {capture.pilot_length} pilot symbols", size, "use covariance=diagonal")
        symbols = capture.D.mT.to(torch.complex128)
        identity = torch.eye(capture.pilot_length, dtype=symbols.dtype, device=symbols.device)
        noise = thermal_noise(capture)[:, None, None] * identity
        observation = capture.R.mT.to(symbols.dtype)
        if capture.quantiser is not None and capture.cells is not None:
            quantiser = with_centroids(capture.quantiser, capture.input_power) if centroids else capture.quantiser
            # The prior's covariance of Y, scaled to the power that the frame had.
            signal = (capture.input_power - capture.noise_var).clamp_min(0) / capture.received_powers().sum(-1)
            covariance = signal[:, None, None] * ((symbols * capture.g[..., None, :]) @ symbols.mH) + noise
            gain, offset, _ = bussgang(quantiser, covariance.diagonal(dim1=1, dim2=2).real)
            noise = noise + distortion_covariance(quantiser, covariance) / (gain[:, :, None] * gain[:, None, :])
            outputs = look_up(quantiser.levels, capture.cells)
            if capture.R.requires_grad:
                slopes = (bussgang(each, capture.input_power).gain for each in (quantiser, capture.quantiser))
                outputs = outputs + _change(capture) * _column(torch.div(*slopes))
            observation = to_complex((outputs - offset[:, None, :, None]) / gain[:, None, :, None])
        root = torch.linalg.cholesky(noise)
        observation, symbols = (
            torch.linalg.solve_triangular(root, side, upper=False).to(capture.R.dtype)
            for side in (observation, symbols)
        )
        return cls(
            capture, Pilots(symbols, capture.g), grid, to_planes(observation), torch.ones_like(capture.noise_var)
        )

    def with_kernels(self, parameters: Iterable[Tensor] = ()) -> "Problem":
        """The same problem, ``fused`` if it can be for an estimator with these ``parameters``."""
        inputs = (value for value in vars(self.capture).values() if isinstance(value, Tensor))
        if not (isinstance(self.grid, FourierGrid) and can_fuse(self.observation, chain(inputs, parameters))):
            return self
        return replace(self, grid=FusedGrid(self.grid), fused=True)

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
            return _column((self.antennas.signal / self.noise_var).to(self.observation)) + self.thermal
        return _column((self.capture.input_power / self.noise_var).to(self.observation))

    @cached_property
    def thermal(self) -> Tensor:
        """The thermal share of the noise, [F, 1, 1, 1]."""
        thermal = thermal_noise(self.capture) if self.antennas is None else _typical(self.antennas.thermal, MOST_WEIGHT)
        return _column((thermal / self.noise_var).to(self.observation))

    @property
    def signal_power(self) -> Tensor:
        """What the devices add to ``input_power``, and at least 1% of it, [F, 1, 1, 1]."""
        return (self.input_power - self.thermal).maximum(0.01 * self.input_power)

    def weighted(self, residual: Tensor) -> Tensor:
        """``residual`` [F, 2, T, M] scaled so that its energy is the weighted one."""
        return residual if self.weights is None else residual * self.weights.sqrt()

    def trust(self, variance: Tensor) -> Tensor | None:
        """The best weights when the residual also holds signal of ``variance`` at every antenna."""
        if self.precision is None:
            return None
        weights = self.precision / (1 + self.precision * variance)
        return weights / weights.mean(-1, keepdim=True)

    @cached_property
    def cells(self) -> Cells | None:
        """What the exact likelihood needs, or None if it is the linear model with equal noise."""
        cells = FusedCells if self.fused else Cells
        if self.antennas is not None:
            unit = _column(self.noise_var.rsqrt())
            centre, half_width = (
                side * unit.to(side)
                for side in replace(self.antennas, signal=self._peak * self.antennas.signal).bounds()
            )
            thermal, sign_power = (self.antennas.thermal * unit.square()).to(centre), None
            if (
                self.capture.unquantised is None
                and self.capture.levels is not None
                and self.capture.levels.shape[1] == 2
            ):
                sign_power = self.input_power
            return cells(centre, half_width, thermal, sign_power, self.antennas.phase)
        if self.capture.thresholds is None or self.capture.cells is None:
            return None
        edges, index = self._edges, self.capture.cells.long()
        centre = look_up(((edges[:, 1:] + edges[:, :-1]) / 2).to(self.observation), index)
        half_width = look_up((edges.diff(dim=1) / 2).to(self.observation), index)
        sign_power = self.input_power * _column(edges[:, 1] == 0) if edges.shape[1] == 3 else None
        return cells(centre, half_width, self.thermal, sign_power)

    @property
    def _peak(self) -> int:
        """One sample may have the power of the whole symbol, and the outer cells have to reach beyond it."""
        return 1 if self.pilots.slots.crest is None else self.pilots.slots.crest.shape[1]

    @property
    def _edges(self) -> Tensor:
        """Of the shared quantiser's cells, [F, L + 1]."""
        thresholds = self.capture.thresholds
        assert thresholds is not None
        beyond = OUTER_CELL * (self._peak * self.capture.input_power).sqrt()[:, None] + thresholds.abs().amax(
            1, keepdim=True
        )
        return torch.cat((-beyond, thresholds, beyond), dim=1) / self.noise_var.sqrt()[:, None]

    def relinearised(self, prediction: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """``Cells.linearise`` for a ``prediction`` of the slots with ``variance`` [F, 1, slots or 1, 1]."""
        assert self.cells is not None
        slots, pooled = self.pilots.slots, None
        if slots.crest is not None:
            variance, pooled = variance.expand(-1, -1, prediction.shape[2], -1), slots.pooled
        observation, noise = self.cells.linearise(slots.to_samples(prediction), slots.sample_variance(variance), pooled)
        observation = observation if self.nudge is None else observation + self.nudge
        return slots.from_samples(observation), slots.slot_variance(noise)

    @property
    def log_odds(self) -> float:
        """log(q_s / (1 - q_s))."""
        return math.log(self.capture.activity_ratio / (1 - self.capture.activity_ratio))

    def zeros(self) -> Tensor:
        """x = 0, as planes [F, 2, K, G]."""
        return self.observation.new_zeros(self.capture.frames, 2, self.snr.shape[2], self.grid.size)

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

    def predict(self, channels: Tensor) -> Tensor:
        """The noiseless ``observation`` that ``channels`` give, [F, M, N] or with OFDM [F, M, N, P]."""
        capture = self.capture
        if capture.band is None:
            return self.signal(self.rows(channels))
        size = (capture.g / self.noise_var[:, None]).sqrt().to(self.observation)
        sent = (capture.framed_pilots * size[..., None, None]).permute(0, 3, 2, 1)
        frames = [symbols @ paths for symbols, paths in zip(sent, channels.permute(0, 3, 2, 1), strict=True)]
        samples = capture.band.to_samples(torch.stack(frames).transpose(1, 2), 2)
        return to_planes(self.ahead_of_gains(samples.flatten(1, 2)))

    def on_subcarriers(self, planes: Tensor) -> Tensor:
        """``planes`` that are laid out like ``observation``, as complex [F, M, T, P]. Narrowband has P = 1."""
        samples = to_complex(planes).mT.unflatten(2, (self.capture.pilot_length, -1))
        return samples if self.capture.band is None else self.capture.band.to_subcarriers(samples)

    def ahead_of_gains(self, values: Tensor) -> Tensor:
        """Complex ``values`` [..., M] over the antennas' gains."""
        gains = self.capture.antenna_gains
        return values if gains is None else values * (gains != 0) / torch.where(gains != 0, gains, 1)


def thermal_noise(capture: Capture) -> Tensor:
    return capture.noise_var.maximum(_LEAST_NOISE * capture.input_power)


def _samples(capture: Capture) -> Tensor:
    return to_planes(capture.samples.mT).contiguous()


def _change(capture: Capture) -> Tensor:
    """Zeros with the gradient of R, as planes."""
    samples = _samples(capture)
    return samples - samples.detach()


def _typical(noise: Tensor, most_weight: float) -> Tensor:
    """The harmonic mean [F] of ``noise`` [F, 1, 1, M], in which no antenna counts for more than ``most_weight``."""
    precision = noise.reciprocal().flatten(1)
    mean = precision.mean(1, keepdim=True)
    for _ in range(24):
        mean = precision.minimum(most_weight * mean).mean(1, keepdim=True)
    return mean[:, 0].reciprocal()


def _column(per_frame: Tensor) -> Tensor:
    return per_frame[:, None, None, None]
