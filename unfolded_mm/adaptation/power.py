"""Power errors: devices that arrive stronger or weaker than their gains say, by more than fading explains."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.system.planes import abs2

_PER_DB = math.log(10) / 10
# Errors below this, in dB rms, cost nothing, and the shipped weights were trained with them.
_HARMLESS_DB = 3.0
# A device's power is only judged if its nominal SNR, summed over the antennas, stands this far out of the noise.
_MEASURABLE = 20.0
# No device is given a gain that leaves its matched filter an SNR below this.
_LEAST_SNR = 0.15
# An undetected device is given its measured power if it stands out of the others by this many deviations.
_CANDIDATE = 3.5
_MAD = 1.4826


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    """Whether the logarithms of the detected powers spread further than the channels' own fading makes them."""
    nominal = evidence.take(_nominal(evidence, corrections))
    expected = evidence.problem.capture.activity_ratio * evidence.active.shape[1]
    # False alarms are weak, and would pass for a spread.
    likely = evidence.detected.sum(1, keepdim=True) < 2 * expected + 5
    judged = (
        evidence.uncrowded & likely & (nominal * evidence.rows.shape[2] ** 0.5 > _MEASURABLE * evidence.noise[:, 0])
    )
    if (count := int(judged.sum())) < 5:
        return False
    logs = (_measured(evidence) / nominal)[judged].log()
    spread = float(_MAD * (logs - logs.median()).abs().median())
    # The power of a channel that fills k angles is about Gamma(k), whose logarithm has the variance trigamma(k).
    angles = (evidence.angles_filled(evidence.rows[judged]) - 1).clamp_min(1)
    if (site := evidence.problem.capture.site) is not None:
        angles = angles.clamp_max(site.directions)
    fading = float(torch.special.polygamma(1, angles).mean())
    return spread**2 > (fading + (_HARMLESS_DB * _PER_DB) ** 2) * (1 + 4 / count**0.5 + 20 / count)


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    nominal, noise = _nominal(evidence, corrections), evidence.noise[:, 0]
    # A weak channel lifts a few angles far above the noise, which shows in the fourth power before the second.
    matched = abs2(evidence.all_pilots.mH @ evidence.whitened())
    second, fourth = matched.mean(2), matched.square().mean(2).log()
    typical = _silent_median(fourth, evidence)
    candidates = fourth - typical > _CANDIDATE * _MAD * _silent_median((fourth - typical).abs(), evidence)
    excess = (second / _silent_median(second, evidence) - 1).clamp_min(_LEAST_SNR) * noise
    power = evidence.put(torch.where(candidates, excess, nominal), _measured(evidence)) / nominal

    before = torch.ones_like(power) if corrections.power is None else corrections.power
    # A gain that is off by less than a factor of 4 does no harm.
    moved = ((power / before).log().abs() > math.log(4)) & (candidates | evidence.active)
    return Step(replace(corrections, power=power), evidence, moved.sum(1) / evidence.active.sum(1).clamp_min(1) / 2)


def _nominal(evidence: Evidence, corrections: Corrections) -> Tensor:
    """Each device's matched-filter SNR at its stated gain, [F, N]."""
    snr = evidence.problem.snr[:, 0, : evidence.active.shape[1], 0]
    return snr if corrections.power is None else snr / corrections.power


def _measured(evidence: Evidence) -> Tensor:
    """The same as the detected devices' rows show it, [F, K]."""
    power = (abs2(evidence.rows) * evidence.weights).mean(2)
    return power.maximum(_LEAST_SNR * evidence.noise[:, 0])


def _silent_median(values: Tensor, evidence: Evidence) -> Tensor:
    return values.masked_fill(evidence.active, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(1)
