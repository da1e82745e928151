"""The noise that a fit leaves, against noise_var."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unfolded_mm.checking.refit import Refit, stands_out

# A noise_var within this factor of the truth is right.
_CLOSE = 1.2
# Thermal noise under this share of the whole can be seen to be more, but not to be less.
_MEASURABLE = 0.1
# With OFDM, the most of a device's energy that the search may leave.
_MISSED_TAPS = 0.2


@dataclass(frozen=True)
class Noise:
    """The thermal noise over the stated one, in the median frame: its likeliest value, and its bounds."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, fits: Sequence[Refit], hidden: Sequence[float]) -> "Noise":
        """``hidden`` is the most that overlooked devices add to the noise of each fit."""
        bounds = []
        for fit, unseen in zip(fits, hidden, strict=True):
            least, most = distortion(fit)
            chance = math.exp(3.5 / math.sqrt(len(fits) * fit.freedom * fit.residual.shape[1]))
            thermal = fit.noise - (1 - fit.thermal), fit.noise / chance - most - unseen, fit.noise * chance - least
            if fit.thermal < _MEASURABLE:
                thermal = *thermal[:2], max(thermal[2], fit.thermal)
            bounds.append([max(value / fit.thermal, 0) for value in thermal])
        values, lows, highs = zip(*bounds, strict=True)
        return cls(statistics.median(values), statistics.median_low(lows), statistics.median_high(highs))

    def allows(self, ratio: float) -> bool:
        return self.low / _CLOSE <= ratio <= self.high * _CLOSE


def distortion(fit: Refit) -> tuple[float, float]:
    """The least and the most that the ADC adds to the noise. Bussgang's figure holds for a Gaussian input alone."""
    share = 1 - fit.thermal
    # Strong antennas overload the ADC, and the finer it is the more that counts.
    overload = (fit.dominance + fit.unevenness) * (0.5 + 0.05 * min(share * fit.total, 400))
    # The distortion of one strong signal resembles that signal, so the fit takes it up.
    absorbed = 1.5 * fit.dominance + 0.5 * max(fit.unevenness - fit.dominance, 0)
    return share * (0.95 - absorbed), share * (1.05 + overload)


def hidden(fit: Refit, activity: float, noise: float, level: float = 1.0) -> float:
    """What devices too weak to stand out of ``noise`` add to it, if a share ``activity`` of them is active.

    They arrive with ``level`` times the power that g and D predict.
    """
    powers = np.delete(fit.snr, fit.devices) * level
    limit = (1 + stands_out(fit.residual.shape[1], len(fit.snr))) * noise * len(fit.residual) / fit.freedom
    if fit.full and len(fit.power):
        limit = max(limit, 2 * float(fit.power.min()))
    # Fading hides some of the stronger ones too.
    unseen = activity * float((powers / (1 + (powers / (limit * fit.taps)).clip(max=1e6) ** 6)).sum())
    # A device that was found has weak taps that were not, and delays between and beyond its taps.
    missed = 0.0 if fit.taps == 1 else _MISSED_TAPS * float(fit.power.clip(0).sum()) + len(fit.power) * noise
    return (unseen + missed) / len(fit.residual)
