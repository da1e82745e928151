"""What one run of an estimator leaves unexplained. The search for impairments and the check both start from it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.threads import lazy
from unfolded_mm.operations.inverse import inverse_and_log_det
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, energies, energy, identity, marked_first, to_complex, unit_rows

# The prediction's error is taken to be at least this share of Bussgang's noise.
_LEAST_ERROR = 0.1
# A sample that the prediction puts deep inside its cell keeps this share of the information of Bussgang's model.
_LEAST_INFORMATION = 0.3
# Of the least-squares filters, in units of a pilot's energy. It bounds their noise where devices outnumber symbols.
_RIDGE = 0.2
# Singular values of A under this share of the largest count as zero.
_DEPENDENT = 0.02
# So many channels are compared with each other.
_COMPARED = 64


@dataclass(frozen=True, eq=False)
class Fit:
    """``result`` against ``capture``, as the linear model Z = A X + residual of its K detected devices.

    All is in the units of ``problem``, where the stated noise is 1, and ahead of the antennas' gains and delays. With
    OFDM, T counts the samples of all symbols, and a device is seen through its strongest frequency response. Each part
    is worked out once, when it is asked for.

    Attributes:
        devices: how many of the capture's devices are the cell's own. The rest are interferers.
    """

    capture: Capture
    result: Estimate
    devices: int

    def with_result(self, result: Estimate) -> "Fit":
        """Another on the same capture, which is not linearised again."""
        if result is self.result:
            return self
        other = replace(self, result=result)
        vars(other)["problem"] = self.problem
        return other

    @lazy
    def problem(self) -> Problem:
        return Problem.of(self.capture)

    @lazy
    def prediction(self) -> Tensor:
        """The estimate's noiseless signal, as planes [F, 2, T, M]."""
        channels = self.result.channels
        return self.problem.predict(channels, energies(channels.to(self.capture.R).movedim(2, 1).flatten(2)) != 0)

    @lazy
    def powers(self) -> Tensor:
        """[F, 3]: the mean power of Bussgang's residual and of the samples, and that expected of the samples."""
        problem, count = self.problem, self.prediction[0, 0].numel()
        noise = problem.weighted_noise
        left, total = (energy(problem.weighted(problem.observation - part)) / count for part in (self.prediction, 0))
        return torch.stack((left, total, (problem.input_power - problem.thermal).flatten() + noise)).div(noise).T

    @property
    def active(self) -> Tensor:
        """Bool [F, N], of the cell's own devices."""
        return self.result.active[:, : self.devices]

    @lazy
    def order(self) -> Tensor:
        """[F, K]: the detected devices of each frame, and then others up to the fullest frame's number."""
        return marked_first(self.active)[0]

    @lazy
    def detected(self) -> Tensor:
        """Bool [F, K]. The others have zero pilots and rows."""
        return self.take(self.active)

    def take(self, values: Tensor) -> Tensor:
        """From [F or 1, N, ...] to [F, K, ...]."""
        frames = torch.arange(self.capture.frames, device=values.device)
        return values.expand(len(frames), *values.shape[1:])[frames[:, None], self.order]

    def put(self, whole: Tensor, values: Tensor) -> Tensor:
        """``whole`` [F, N] with the detected devices' entries from ``values`` [F, K]."""
        return whole.scatter(1, self.order, torch.where(self.detected, values.to(whole), self.take(whole)))

    @lazy
    def channels(self) -> Tensor:
        """The detected ones, [F, K, P, M]. Narrowband has P = 1."""
        channels = self.take(self.result.channels.movedim(1, -1)).to(self.capture.R)
        channels = channels.view(*self.order.shape, -1, self.capture.antennas) * self.detected[..., None, None]
        return self.problem.ahead_of_gains(channels if (lags := self.capture.lags) is None else channels * lags.conj())

    @lazy
    def sent(self) -> Tensor:
        """Their pilots times the root of their SNR, [F, K, symbols, P]."""
        amplitude = self.take(self.capture.g / self.problem.noise_var[:, None]).sqrt() * self.detected
        pilots = self.take(self.capture.framed_pilots).view(*self.order.shape, self.capture.pilot_length, -1)
        return pilots * amplitude.to(pilots)[..., None, None]

    @property
    def pilots(self) -> Tensor:
        """A, with columns of unit length, [F, T, K]."""
        return self._factors[0]

    @property
    def rows(self) -> Tensor:
        """X, [F, K, M]."""
        return self._factors[1]

    @property
    def residual(self) -> Tensor:
        """[F, T, M]: the exact likelihood's score over its mean information, so free of the ADC's own pattern."""
        return self._residual[0]

    @property
    def weights(self) -> Tensor:
        """[F, 1, M or 1]: each antenna's information over the mean, which is a factor in its ``residual``."""
        return self._residual[1]

    @lazy
    def leverage(self) -> Tensor:
        """[F, 1, 1]: the share of any unmodelled signal that the estimate absorbs, about half of K / T."""
        load = self.detected.sum(1) * self.problem.pilots.modes / self.residual.shape[1]
        return (load.clamp_max(1) / 2).to(self.prediction)[:, None, None]

    @lazy
    def unexplained(self) -> Tensor:
        """The ``residual`` before the estimate absorbed its share."""
        return self.residual / (1 - self.leverage)

    @lazy
    def noise(self) -> Tensor:
        """The mean power of that, [F, 1, 1]."""
        return abs2(self.unexplained).mean((1, 2), keepdim=True).clamp_min(1e-12)

    @lazy
    def filters(self) -> Tensor:
        """Regularised least squares, [F, K, T]. Each passes its own device with a gain of 1."""
        gram = self.pilots.mH @ self.pilots
        inverse = inverse_and_log_det(gram + _RIDGE * identity(gram.shape[1], gram))[0]
        return (
            inverse @ self.pilots.mH / (1 - _RIDGE * inverse.diagonal(dim1=1, dim2=2).real[..., None]).clamp_min(1e-6)
        )

    @lazy
    def inverse(self) -> Tensor:
        """The pseudo-inverse of A, [F, K, T]."""
        return torch.linalg.pinv(self.pilots, rtol=_DEPENDENT)

    def outside(self, values: Tensor) -> Tensor:
        """The part of ``values`` [F, T, .] that A cannot explain."""
        return values - self.pilots @ (self.inverse @ values)

    @lazy
    def unshrunk(self) -> Tensor:
        """The rows as the data show them, with what the estimator's prior took from them put back, [F, K, M]."""
        return self.rows + self.filters @ self.residual / self.weights

    @lazy
    def angles(self) -> Tensor:
        """About how many angles each detected channel fills, [n], from the second moment of its spectrum."""
        spectrum = abs2(self.problem.grid.analyse(self.rows))[self.detected]
        return 2 * spectrum.sum(1).square() / spectrum.square().sum(1).clamp_min(1e-30)

    @lazy
    def likeness(self) -> float:
        """The mean squared correlation of two devices' channels: 1 / M if they have nothing in common."""
        every = slice(None, None, int(self.detected.sum()) // _COMPARED + 1)
        rows, devices = unit_rows(self.rows[self.detected][every]), self.order[self.detected][every]
        return float(abs2(rows @ rows.mH)[devices != devices[:, None]].mean().nan_to_num())

    def at_the_adc(self, values: Tensor) -> Tensor:
        """``values`` [..., M] times the antenna gains."""
        return values if self.capture.antenna_gains is None else values * self.capture.antenna_gains

    def aligned(self, planes: Tensor) -> Tensor:
        """Complex [F, T, M], without the antennas' delays."""
        samples, band, lags = to_complex(planes), self.capture.band, self.capture.lags
        if band is None or lags is None:
            return samples
        subcarriers = band.to_subcarriers(samples.unflatten(1, (-1, band.size)), 2)
        return samples + band.to_samples(subcarriers * (lags.conj() - 1), 2).flatten(1, 2)

    @lazy
    def _factors(self) -> tuple[Tensor, Tensor]:
        sent, channels = self.sent, self.channels
        if self.capture.band is not None:
            response = leading(channels.mT, 2)
            sent, channels = self.capture.band.to_samples(sent * response), response.conj() @ channels
        return unit_rows(sent := sent.flatten(2)).mT, channels[:, :, 0] * energies(sent).sqrt()[..., None]

    @lazy
    def _residual(self) -> tuple[Tensor, Tensor]:
        problem = self.problem
        if problem.cells is None:
            return self.aligned(problem.observation - self.prediction), torch.ones_like(problem.thermal[:, 0])
        variance = (self.powers[:, 0, None, None, None] - 1).relu() + _LEAST_ERROR
        score, information = problem.cells.derivatives(self.prediction, variance + problem.cells.thermal)
        noise = 1.0 if problem.precision is None else problem.precision.reciprocal()
        information = information.mean((1, 2, 3) if problem.precision is None else (1, 2), keepdim=True)
        information = information.maximum(_LEAST_INFORMATION / (noise + variance))
        mean = information.mean(-1, keepdim=True)
        return self.aligned(score / mean), (information / mean)[:, 0]


def leading(matrices: Tensor, steps: int) -> Tensor:
    """The unit row [..., 1, m] that the rows of ``matrices`` [..., n, m] have most in common, by the power method."""
    row = matrices[..., :1, :] + matrices.mean(-2, keepdim=True)
    for _ in range(steps):
        row = unit_rows(row @ matrices.mH @ matrices)
    return row
