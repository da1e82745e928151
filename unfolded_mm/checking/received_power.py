"""The power with which devices arrive, against what g and D predict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from unfolded_mm.checking.refit import Refit

# Until the devices show otherwise, fading is taken to spread them by this much, with the weight of this many.
_FADING_DB, _FADING_WEIGHT = 4.0, 3
_FEWEST_FOR_SLOPE = 6
_SLACK_DB, _MOST_SPREAD_DB = 0.5, 9.0


@dataclass(frozen=True)
class Level:
    """Measured over predicted power, in dB.

    Fading has a mean of 1 and errors in transmit power a median of 1, so a level is off only if both are.

    Attributes:
        median, mean: over the devices; the mean is that of the linear ratios.
        error: the standard error of either.
        lowered, raised: how far the method itself can have moved them down and up. More devices would not cure that.
        slope: against the predicted power. It is 0 if the powers follow g, and -1 if they ignore it.
    """

    median: float
    mean: float
    error: float
    lowered: float
    raised: float
    slope: float
    slope_error: float

    @classmethod
    def of(cls, fits: Sequence[Refit], factors: np.ndarray | None = None) -> "Level | None":
        """From the devices that are clear of the noise, if any. ``factors`` [F, N] multiply g."""
        frame = np.concatenate([np.full(len(fit.devices), index) for index, fit in enumerate(fits)])
        devices, power = np.concatenate([fit.devices for fit in fits]), np.concatenate([fit.power for fit in fits])
        predicted = np.stack([fit.snr for fit in fits])[frame, devices]
        predicted *= 1 if factors is None else factors[frame, devices]
        clear = np.array([fit.clear for fit in fits])[frame]
        if not (seen := (power > clear) & (predicted > 0)).any():
            return None
        # A device that is expected near the limit is seen only when it fades upward.
        margin = predicted * np.median(power[seen] / predicted[seen]) / clear
        used = seen & (margin >= min(3, np.median(margin[seen])))
        frame, ratio, distinct = frame[used], _db(power[used] / predicted[used]), len(set(devices[used]))

        # A coarse ADC that one device dominates suppresses the others.
        squeeze = np.array([15 * fit.dominance * (1 - fit.thermal) / max(fit.total, 1) for fit in fits])
        # One of constant amplitude fills the outer cells, as a stronger Gaussian input would.
        swell = np.array([3 * fit.dominance**2 * (1 - fit.thermal) for fit in fits])
        # If much of the signal is left, only the strongest devices were found.
        choice = np.array([8 * max(fit.noise - 1, 0) / max(fit.total, 1) for fit in fits])
        variance = _variance(ratio - ratio.mean())
        censored = _censored(_db(clear[used] / predicted[used]), min(1.8 * math.sqrt(variance), _MOST_SPREAD_DB))
        raised = np.mean(np.maximum(4 / margin[used].clip(0.5) ** 2, censored) + choice[frame] + swell[frame])
        return cls(
            float(np.median(ratio)),
            float(ratio.max() + _db(np.mean(10 ** ((ratio - ratio.max()) / 10)))),
            # One device may have the same error in every frame, so only distinct ones count as evidence.
            # With few of them the variance is itself unsure.
            math.sqrt(variance / distinct) * (1 + 1.5 / distinct),
            float(_SLACK_DB + squeeze[frame].mean()),
            float(_SLACK_DB + raised),
            *_slope(ratio, _db(predicted[used]), frame, distinct),
        )

    @property
    def centre(self) -> float:
        return (self.median + self.mean) / 2 if self.mean - self.median < 2 else self.median

    def differs(self, sigmas: float, db: float = 0) -> bool:
        """Whether the centre is not ``db``, by that many standard errors."""
        low, high = sorted((self.median, self.mean))
        return not low - self.raised - sigmas * self.error <= db <= high + self.lowered + sigmas * self.error

    def tilted(self, sigmas: float) -> bool:
        """Whether the powers do not follow g, by that many standard errors."""
        return abs(self.slope) > 0.25 + sigmas * self.slope_error


def _censored(limit: np.ndarray, spread: float) -> np.ndarray:
    """The median of the part above ``limit`` of a zero-mean Gaussian. What is seen is narrower than its ``spread``."""
    above = torch.special.ndtr(torch.from_numpy(-limit / spread).clamp_min(-1.5))
    return np.asarray(-spread * torch.special.ndtri(above / 2).numpy())


def _slope(ratio: np.ndarray, predicted: np.ndarray, frame: np.ndarray, distinct: int) -> tuple[float, float]:
    """By least squares within frames, because each has a unit of its own; and its standard error."""
    spread = predicted - (np.bincount(frame, predicted) / np.bincount(frame).clip(1))[frame]
    leverage = float(spread @ spread) + 1e-6
    slope = float(ratio @ spread) / leverage
    if distinct < _FEWEST_FOR_SLOPE:
        return slope, math.inf
    return slope, math.sqrt(_variance(ratio - ratio.mean() - slope * spread) / leverage * len(ratio) / distinct)


def _variance(deviations: np.ndarray) -> float:
    return (float(deviations @ deviations) + _FADING_WEIGHT * _FADING_DB**2) / (len(deviations) + _FADING_WEIGHT - 1)


def _db(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(ratio)
