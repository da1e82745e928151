"""Power errors, [F, N] in nepers: devices that are stronger or weaker than g says, by more than fading explains."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.checking.chance import SIGMAS, chance
from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, unit_rows

# Errors under this variance, which is 3 dB rms, cost nothing. The shipped weights were trained with them.
_HARMLESS = 0.5
# No device is given a gain that leaves its matched filter an SNR below this.
_LEAST_SNR = 0.15


class PowerErrors(Hypothesis):
    kind, order, per_frame = "power", 7, True
    # It finds weak devices, which add little to a prediction. So it only must not make that worse.
    sigmas, covers = -1, True

    def screen(self, fit: Fit) -> bool:
        """The power of a channel on k angles is about Gamma(k), whose logarithm has the variance trigamma(k)."""
        logs = (_measured(fit) / fit.take(fit.problem.snr[:, 0, :, 0]))[
            fit.detected & (2 * fit.leverage[:, 0] < 1)
        ].log()
        fading = torch.special.polygamma(1, (fit.angles.clamp_max(1 / (fit.likeness + 1e-9)) - 1).clamp_min(1)).mean()
        # Half of a Gaussian's mean square is about its median, which a few false alarms do not move.
        spread = 2 * (logs - logs.nanmedian()).square().nanmedian()
        return len(logs) > 2 and bool(spread > (fading + _HARMLESS) * chance(len(logs) / 4))

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor:
        """Each device's measured power. A weak, undetected one lifts a few angles, which shows in the fourth power."""
        stated = fit.problem.snr[:, 0, : fit.devices, 0] / (model[self].exp() if self in model else 1)
        angular = unit_rows(fit.problem.grid.analyse(fit.residual).mT).mT
        matched = abs2(fit.problem.pilots.matrix[..., : fit.devices].mH @ angular).masked_fill(
            fit.active[..., None], math.nan
        )
        second, fourth = (
            each / each.nanmedian(1, keepdim=True).values for each in (matched.mean(2), matched.square().mean(2))
        )
        deviation = (fourth.log().square().nanmedian(1, keepdim=True).values * 2).sqrt()
        excess = (second - 1).clamp_min(_LEAST_SNR) * fit.noise[:, 0]
        return (fit.put(excess.where(fourth.log() > SIGMAS * deviation, stated), _measured(fit)) / stated).log()

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        return capture.updated(g=capture.g * _padded(value, capture.devices).exp())

    def undone(self, result: Estimate, value: Tensor) -> Estimate:
        return replace(result, channels=result.channels * (_padded(value, result.llr.shape[1]) / 2).exp()[:, None])

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        decibels = 10 * value[result.active].exp().log10()
        return f"power errors of {decibels.std():.1f} dB rms about {decibels.nanmean():+.1f} dB, fading included"


def _measured(fit: Fit) -> Tensor:
    """The SNR of each detected device's matched filter, [F, K]."""
    return (abs2(fit.rows) * fit.weights).mean(2).maximum(_LEAST_SNR * fit.noise[:, 0])


def _padded(value: Tensor, devices: int) -> Tensor:
    """With no error for the interferers."""
    return torch.nn.functional.pad(value, (0, devices - value.shape[1]))


HYPOTHESIS = PowerErrors()
