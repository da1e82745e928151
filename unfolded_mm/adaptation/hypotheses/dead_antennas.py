"""Dead antennas, as gains [M] of 0 or 1: those whose samples have nothing to do with the others'."""

from torch import Tensor

from unfolded_mm.adaptation.hypotheses.gains import Gains
from unfolded_mm.adaptation.model import ChannelModel
from unfolded_mm.checking.causes.phrases import ports
from unfolded_mm.checking.chance import SIGMAS
from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, energies, unit_rows

# Fading and noise spread the working antennas too. The first dead one lies so many quartiles below the median, in dB,
# and any other so many.
_SURE, _LIKELY = 10, 8


class DeadAntennas(Gains):
    # Its screen is strict, and the gain is small while other impairments hide it.
    order, covers, sigmas = 1, True, 0

    def screen(self, fit: Fit) -> bool:
        return fit.capture.site is None and bool(_silent(fit, _SURE).any())

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor | None:
        held = model.get(self, fit.capture.R.new_ones(fit.capture.antennas))
        return None if (alive := held * ~_silent(fit, _LIKELY)).equal(held) else alive

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        return f"dead antennas ({' '.join(map(str, ports(capture, value == 0).tolist()))})"


def _silent(fit: Fit, quartiles: int) -> Tensor:
    """Bool [M]. With unit rows z of T samples, the sum of |z_m^H z_k|^2 - 1 / T over k grows with the signal at m.

    If antenna m has white noise alone, of any power and behind any ADC, the sum has the mean 0, and the variance of a
    quadratic form in the other rows' covariance. Times the row's power, it then lies far below the others'.
    """
    samples = fit.aligned(fit.problem.observation)
    samples = samples - samples[:, :1]  # so that a stuck ADC leaves no rounding error either
    rows = unit_rows(samples := (samples - samples.mean(1, keepdim=True)).mT)
    likeness = abs2(rows @ rows.mH)
    sigmas = ((likeness.sum(2) - 1) * rows.shape[2] - rows.shape[1] + 1).sum(0) / likeness.sum().sqrt()
    signal = (sigmas.relu() + 1 / SIGMAS) * energies(samples).sum(0)
    signal = signal / signal.median()
    return (sigmas < SIGMAS) & (signal < signal.quantile(0.25) ** quartiles)


HYPOTHESIS = DeadAntennas()
