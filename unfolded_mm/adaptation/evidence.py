"""What an estimate leaves unexplained, which is where every impairment shows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.checking.residual import Residual
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, energies, energy, marked_first, row_energy, to_complex, unit_rows

# The prediction's error is taken to be at least this share of Bussgang's noise.
_LEAST_ERROR = 0.1
# A fit takes up part of whatever it was not told of: about this share times K / T, and no more than _MOST_USED.
_USED, _MOST_USED = 0.45, 0.5
# A sample that the fit puts deep inside its cell still counts for this share of what Bussgang's model gives it.
_LEAST_INFORMATION = 0.3
# A matched filter with this many times the usual power has a device that fills all the others with its own channel.
_DOMINANT = 3.0
# Devices per pilot symbol.
_CROWDED = 1.75
MOST_ROWS = 256
# A device with this share of a frame's power leaves its own pattern in the others' rows, by way of the ADC.
_DOMINATING = 0.3
# Rows of different frames are enough if they make this share of all pairs.
_APART = 0.7


@dataclass(frozen=True, eq=False)
class Evidence:
    """F frames with up to K detected devices each, in the units of ``problem`` and ahead of its antenna gains.

    With OFDM, T counts the samples of all symbols, and a device is seen through its strongest frequency mode.

    Attributes:
        active: bool [F, N].
        devices: [F, K], the detected ones first.
        detected: bool [F, K]. The others have zero pilots and rows.
        pilots: their unit columns, [F, T, K].
        rows: their estimated channels, [F, K, M].
        interference: the interferers' estimated signal, [F, T, M], if there are any.
        residual: [F, T, M], by the exact likelihood, so that the ADC's distortion leaves no pattern in it. It is
            scaled up by what the fit has absorbed.
        kept: the inverse of that factor, [F, 1, 1].
        prediction: the planes of the estimate's signal.
        channels: with OFDM, the detected devices' whole channels, [F, K, M, P]. These and the residual are
            without the antennas' known delays.
        weights: [F, 1, M or 1], by which each antenna's part of the residual has been multiplied.
    """

    problem: Problem
    active: Tensor
    devices: Tensor
    detected: Tensor
    pilots: Tensor
    rows: Tensor
    interference: Tensor | None
    residual: Tensor
    weights: Tensor
    kept: Tensor | float = 1.0
    prediction: Tensor | float = 0.0
    channels: Tensor | None = None

    @classmethod
    def of(cls, left: Residual, devices: int, exact: bool = True) -> "Evidence":
        """Of a capture whose first ``devices`` are its own, and the rest interferers.

        Without ``exact`` the residual is Bussgang's, which is cheaper but can show what is not there.
        """
        problem, capture, result = left.problem, left.capture, left.result
        active = result.active[:, :devices]
        order, detected = marked_first(active)
        frame = torch.arange(capture.frames, device=order.device)[:, None]
        channels, interference = result.channels.transpose(1, 2)[frame, order], None
        if capture.band is None:
            scale, pilots = problem.snr[:, 0].sqrt(), _columns(problem, order, detected)
            rows = problem.ahead_of_gains(channels * (scale[frame, order] * detected[..., None]))
            if capture.devices > devices:
                theirs = problem.ahead_of_gains(result.channels.mT[:, devices:] * scale[:, devices:])
                interference = problem.pilots.matrix[..., devices:] @ theirs
            planes = left.prediction(torch.cat((active, torch.ones_like(result.active[:, devices:])), dim=1))
        else:
            channels = channels if (lags := capture.lags) is None else channels * lags.mH
            pilots, rows = _leading_modes(problem, channels * detected[..., None, None], order)
            planes = left.prediction()
        residual, weights = _residual(problem, planes, exact)
        load = detected.sum(1) * problem.pilots.modes / pilots.shape[1]
        kept = 1 - (_USED * load).clamp_max(_MOST_USED).to(residual)
        residual = _aligned(to_complex(residual / kept[:, None, None, None]), capture)
        return cls(
            problem,
            active,
            order,
            detected,
            pilots,
            rows,
            interference,
            residual,
            weights[:, 0],
            kept.real[:, None, None],
            planes,
            None if capture.band is None else channels,
        )

    @classmethod
    def at_first_sight(cls, problem: Problem) -> "Evidence":
        """Before any estimate: the strongest matched filters stand for the devices. Any DC offset is taken off."""
        capture, planes = problem.capture, problem.observation - problem.observation.mean(2, keepdim=True)
        caught, observation = row_energy(problem.pilots.operator.adjoint(planes)).flatten(1), to_complex(planes)
        strongest = caught.topk(max(round(capture.activity_ratio * capture.devices), 1))
        active = torch.zeros_like(caught, dtype=torch.bool).scatter_(1, strongest.indices, True)
        active &= strongest.values[:, :1] < _DOMINANT * strongest.values.median(1, keepdim=True).values
        order, detected = marked_first(active)
        pilots = _columns(problem, order, detected)
        rows = observation.new_zeros(*order.shape, capture.antennas)
        return cls(
            problem, active, order, detected, pilots, rows, None, observation, torch.ones_like(caught[:, :1, None])
        )

    def explained(self, signal: Tensor) -> "Evidence":
        """With ``signal`` taken off the residual."""
        return replace(self, residual=self.residual - signal)

    def take(self, values: Tensor) -> Tensor:
        """From [F, N] to [F, K]."""
        return values.gather(1, self.devices)

    def put(self, whole: Tensor, values: Tensor) -> Tensor:
        """``whole`` [F, N] with the detected devices' entries from ``values`` [F, K]."""
        return whole.scatter(1, self.devices, torch.where(self.detected, values.to(whole), self.take(whole)))

    def at_the_adc(self, values: Tensor) -> Tensor:
        """``values`` [..., M] times the antenna gains."""
        antennas = self.problem.antennas
        return values if antennas is None else values * antennas.gains.to(values)

    @property
    def observation(self) -> Tensor:
        """The problem's, laid out like the residual."""
        return _aligned(to_complex(self.problem.observation), self.problem.capture)

    @property
    def all_pilots(self) -> Tensor:
        """Every device's unit column, [F or 1, T, N]."""
        return self.problem.pilots.matrix[..., : self.active.shape[1]]

    @property
    def crowded(self) -> bool:
        """Whether the detected devices leave under a quarter of the slots, too few to measure the noise in."""
        return bool(4 * self.detected.sum() > 3 * self.residual[..., 0].numel())

    @property
    def uncrowded(self) -> Tensor:
        """``detected`` in the frames whose rows can be told apart."""
        return self.detected & (self.detected.sum(1, keepdim=True) < _CROWDED * self.pilots.shape[1])

    @cached_property
    def noise(self) -> Tensor:
        """The residual's mean power, [F, 1, 1]."""
        return (energies(self.residual).mean(1) / self.residual.shape[2]).clamp_min(1e-12)[:, None, None]

    @cached_property
    def unshrunk(self) -> Tensor:
        """The rows with what the estimator's prior took from them put back, [F, K, M]."""
        return self.rows + (self.pilots.mH @ self.residual) / self.weights

    @cached_property
    def comparable(self) -> tuple[Tensor, Tensor, float]:
        """Rows [n, M] at the ADCs, the pairs [n, n] that may be compared, and how alike leakage makes those."""
        strength = energies(self.unshrunk)
        usable = self.uncrowded
        dominated = strength.amax(1, keepdim=True) >= _DOMINATING * strength.sum(1, keepdim=True)
        counts = usable.sum(1)
        # With few frames, or most rows in one of them, rows of the same frame have to be compared.
        if len(usable) < 4 or counts.square().sum() > (1 - _APART) * counts.sum().square():
            usable = usable & ~dominated
        frames, places = usable.nonzero()[:: -(-int(usable.sum()) // MOST_ROWS) or 1].unbind(1)
        rows, devices = self.at_the_adc(self.unshrunk[frames, places]), self.devices[frames, places]
        # A device may keep its channel from frame to frame, and a frame's devices leak into each other's rows.
        pairs = devices != devices[:, None]
        apart = pairs & (frames != frames[:, None])
        if apart.sum() >= _APART * pairs.sum():
            return rows, apart, 0.0
        rows = unit_rows(rows)
        values, vectors = torch.linalg.eigh(rows @ rows.mH)
        rows = unit_rows((vectors * (values.relu() + 0.1).rsqrt()) @ vectors.mH @ rows)
        return rows, pairs, max(float(abs2(rows @ rows.mH).sum()) - len(rows), 0)

    def angles_filled(self, rows: Tensor) -> Tensor:
        """About how many angles each of ``rows`` [n, M] spreads over, from the second moment of its spectrum."""
        spectrum = abs2(self.problem.grid.analyse(rows))
        return 2 * spectrum.sum(1).square() / spectrum.square().sum(1).clamp_min(1e-30)

    def whitened(self) -> Tensor:
        """The residual with unit power at every angle, [F, T, M]."""
        angular = self.problem.grid.analyse(self.residual)
        return angular * abs2(angular).mean(1, keepdim=True).clamp_min(1e-20).rsqrt()


class Step(NamedTuple):
    """Better corrections, the evidence less what they explain, and its power over the noise, in all or per frame."""

    corrections: Corrections
    evidence: Evidence
    change: Tensor | float


def _columns(problem: Problem, order: Tensor, detected: Tensor) -> Tensor:
    frame = torch.arange(len(order), device=order.device)[:, None]
    return problem.pilots.matrix.expand(len(order), -1, -1).mT[frame, order].mT * detected[:, None]


def _leading_modes(problem: Problem, channels: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """Pilots [F, T S, K] and rows [F, K, M] for the part of rank one of ``channels`` [F, K, M, P]."""
    capture, frame = problem.capture, torch.arange(len(order), device=order.device)[:, None]
    assert capture.band is not None
    response = channels[:, :, :1] + channels[:, :, -1:]
    for _ in range(3):
        response = unit_rows((channels @ response.mH).mH @ channels)
    gains = (capture.g / problem.noise_var[:, None]).gather(1, order).sqrt().to(channels)
    sent = capture.framed_pilots.expand(len(order), -1, -1, -1)[frame, order] * response * gains[..., None, None]
    pilots = capture.band.to_samples(sent).flatten(2)
    size = torch.linalg.vector_norm(pilots, dim=2, keepdim=True)
    return (pilots / size.clamp_min(1e-30)).mT, problem.ahead_of_gains((channels @ response.mH)[..., 0] * size)


def _aligned(samples: Tensor, capture: Capture) -> Tensor:
    """``samples`` [F, T S, M] without the antennas' delays."""
    if (band := capture.band) is None or (lags := capture.lags) is None:
        return samples
    subcarriers = band.to_subcarriers(samples.unflatten(1, (-1, band.size)), 2)
    return samples + band.to_samples(subcarriers * (lags.conj() - 1), 2).flatten(1, 2)


def _residual(problem: Problem, prediction: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """The score over the mean information, and each antenna's information over that."""
    linear = problem.observation - prediction
    if (not exact and problem.antennas is None) or problem.cells is None:
        return linear, torch.ones_like(problem.thermal)
    misfit = energy(problem.weighted(linear))[:, None, None, None] / linear[0, 0].numel()
    variance = (misfit - 1).relu() + _LEAST_ERROR
    score, information = problem.cells.derivatives(prediction, variance + problem.cells.thermal)
    noise = 1.0 if problem.precision is None else problem.precision.reciprocal()
    information = information.mean((1, 2, 3) if problem.precision is None else (1, 2), keepdim=True)
    information = information.maximum(_LEAST_INFORMATION / (noise + variance))
    mean = information.mean(-1, keepdim=True)
    return score / mean, information / mean
