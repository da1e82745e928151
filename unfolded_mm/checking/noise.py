"""The noise that a fit leaves, against noise_var."""

from typing import NamedTuple

from torch import Tensor

from unfolded_mm.checking.chance import chance

# A noise_var, or Bussgang's figure for the distortion, within this factor of the truth is right.
_CLOSE = 1.2
# A peaky input overloads an ADC, which raises its distortion by about this share of the input's power over it.
_OVERLOAD = 0.05


class Noise(NamedTuple):
    """The thermal noise over the stated one, in the median frame: its likeliest value, and its bounds."""

    value: float
    low: float
    high: float

    @classmethod
    def of(
        cls, left: Tensor, thermal: Tensor, total: Tensor, peakiness: Tensor, hidden: Tensor, samples: float
    ) -> "Noise":
        """From the power ``left`` in so many ``samples``, of which up to ``hidden`` is from overlooked devices.

        The other arguments are those of ``Examination``. The distortion of a few strong signals resembles them, so
        that a fit can take it up.
        """
        distortion, spread = 1 - thermal, chance(samples)
        least = distortion * (1 / _CLOSE - 2 * peakiness)
        most = distortion * (_CLOSE + peakiness * (1 + _OVERLOAD * distortion * total))
        bounds = left - distortion, (left / spread - most - hidden) / _CLOSE, (left * spread - least) * _CLOSE
        return cls(*(float((each / thermal).relu().median()) for each in bounds))

    def allows(self, ratio: Tensor | float) -> bool:
        return self.low <= float(ratio) <= self.high
