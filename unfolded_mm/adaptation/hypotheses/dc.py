"""DC offsets, complex [M]: the part of the residual that is the same in every symbol and frame."""

from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.checking.chance import agreement, chance
from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, to_complex


class DcOffsets(Hypothesis):
    kind, field, order = "dc", "dc_offset", 0
    # With OFDM it lies on one subcarrier, which the judge cannot hide.
    sigmas = 0

    def screen(self, fit: Fit) -> bool:
        """False alarms can take up all of an offset, which then shows in the samples of several frames."""
        samples = to_complex(fit.problem.observation).mean(1)
        shown = (agreement(each).mean() for each in ((fit.residual / fit.noise.sqrt()).flatten(0, 1), samples))
        return bool(max(shown) > chance(fit.capture.antennas / 4))

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor:
        """The residual's weighted mean."""
        unit = fit.problem.noise_var.sqrt()[:, None, None].to(fit.noise)
        step = (fit.unexplained / (fit.noise * unit)).mean((0, 1)) / (fit.weights / (fit.noise * unit**2)).mean((0, 1))
        if self in model:
            return model[self] + fit.at_the_adc(step)
        # The samples' own mean has all of the offset, but also what is left of the devices' signals.
        mean = (to_complex(fit.problem.observation) * unit).mean((0, 1))
        signals = (fit.problem.input_power[:, 0] * unit**2).mean() / fit.residual[..., 0].numel()
        return fit.at_the_adc(step.lerp(mean, (1 - 2 * signals / abs2(mean).mean()).relu().square().to(step)))

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        return (
            f"DC offsets at {10 * (abs2(value).mean() / capture.input_power.mean()).log10():.0f} dB of the input power"
        )


HYPOTHESIS = DcOffsets()
