"""Dead antennas, as gains [M] of 0 or 1: those whose samples have nothing to do with the detected pilots."""

from torch import Tensor

from unfolded_mm.adaptation.hypotheses.gains import Gains
from unfolded_mm.adaptation.model import ChannelModel
from unfolded_mm.checking.causes.phrases import ports
from unfolded_mm.checking.chance import SIGMAS
from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

# A dead antenna has under this share of the median one's signal, and lies so many quartiles below it in dB.
_DEAD, _QUARTILES = 0.02, 12


class DeadAntennas(Gains):
    # Its screen is strict, and the gain is small while other impairments hide it.
    order, covers, sigmas = 1, True, -1

    def screen(self, fit: Fit) -> bool:
        return fit.capture.site is None and self.propose(fit, ChannelModel()) is not None

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor | None:
        """For unit pilots A [T, K], |A^H z|^2 - |z|^2 K / T grows with the signal in z.

        For white noise of any power, behind any ADC, its mean is 0 and its variance at most K times that power squared.
        """
        if self in model:
            return None
        samples = fit.aligned(fit.problem.observation)
        samples = samples * abs2(samples).mean((1, 2), keepdim=True).clamp_min(1e-30).rsqrt()
        power, count = abs2(samples).mean(1), fit.detected.sum(1, keepdim=True)
        signal = (abs2(fit.pilots.mH @ samples).sum(1) - count * power).sum(0)
        median = signal.median()
        spread, silent = (
            signal.quantile(0.25) / median,
            signal < _DEAD * median + SIGMAS * (count * power**2).sum(0).sqrt(),
        )
        # Fading and noise spread the working antennas too, and a dead one has to lie far below them.
        dead = silent & (signal < median * spread**_QUARTILES) & (3 * spread > 2) & (median > 0)
        return (~dead).to(samples) if dead.any() else None

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        return f"dead antennas ({' '.join(map(str, ports(capture, value == 0).tolist()))})"


HYPOTHESIS = DeadAntennas()
