"""The power with which devices arrive, against what g and D predict."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.checking.chance import SIGMAS

# Until the devices show otherwise, fading is taken to spread them by this much, with the weight of this many.
_FADING_DB, _FADING_WEIGHT = 4.0, 3
# The error of the method itself, and what a peaky input to a coarse ADC adds to that.
_SLACK_DB, _PEAKY_DB = 0.5, 10.0
# Powers follow g unless their slope against it is off by more than this.
_TILT = 0.25


class Level(NamedTuple):
    """Measured over predicted power, in dB.

    Attributes:
        centre: the median over the devices.
        low, high: where the truth lies but for chance. Fading has a mean of 1, and errors in transmit power a median
            of 1, so both count.
        error: the standard error of either.
        slope: against the predicted power. It is 0 if the powers follow g, and -1 if they ignore it.
    """

    centre: float
    low: float
    high: float
    error: float
    slope: float
    slope_error: float

    @classmethod
    def of(cls, power: Tensor, predicted: Tensor, limit: Tensor, peaky: float) -> "Level | None":
        """From the devices whose ``power`` [F, N] is over the ``limit`` of detection, if any."""
        if not (seen := (power > limit) & (predicted > 0)).any():
            return None
        # A device that is expected near the limit is seen only when it fades upward.
        margin = predicted * (power / predicted)[seen].median() / limit
        used = seen & (margin >= margin[seen].median().clamp_max(_FADING_DB))
        ratio, limit, expected = (
            10 * each.log10().where(used, math.nan) for each in (power / predicted, limit / predicted, predicted)
        )
        # One device may have the same error in every frame, so only distinct ones count as evidence.
        count, ratio = int(used.any(0).sum()), ratio[used]
        spread, median, mean = _spread(ratio), float(ratio.median()), 10 * float((10 ** (ratio / 10)).mean().log10())
        censored = float(torch.nn.functional.softplus(limit[used] + spread, 2 / spread).mean())
        slack = _SLACK_DB + _PEAKY_DB * peaky
        # The slope is taken within frames, because each has a unit of its own.
        expected = (expected - expected.nanmean(1, keepdim=True))[used]
        leverage = float(expected @ expected) + 1e-6
        slope, few = float(ratio @ expected) / leverage, 1 + 2 / count
        slope_error = few * _spread(ratio - slope * expected) * math.sqrt(len(ratio) / count / leverage)
        low, high = min(median, mean) - slack - censored, max(median, mean) + slack
        return cls(median, low, high, few * spread / math.sqrt(count), slope, slope_error)

    def differs(self, sigmas: float = SIGMAS, db: float = 0) -> bool:
        """Whether the level is not ``db``, by that many standard errors."""
        return not self.low - sigmas * self.error <= db <= self.high + sigmas * self.error

    def tilted(self, sigmas: float = SIGMAS) -> bool:
        """Whether the powers do not follow g, by that many standard errors."""
        return abs(self.slope) > _TILT + sigmas * self.slope_error


def _spread(values: Tensor) -> float:
    squares = float((values - values.mean()).square().sum())
    return math.sqrt((squares + _FADING_WEIGHT * _FADING_DB**2) / (len(values) + _FADING_WEIGHT - 1))
