"""DC offsets: the part of the residual that is the same in every symbol and frame."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.system.planes import abs2, to_complex

# An offset has to have this many times the power of any other tone, and this share of the noise.
_STANDS_OUT, _MATTERS = 2.5, 0.005
# Devices take up part of an offset that they were not told of: about this share of what the residual keeps.
_ABSORBED = 0.3
_SEVERAL, _CONSTANT = 4, 0.5


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    if _stands_out(evidence.residual * evidence.noise.rsqrt()):
        return True
    # False alarms can take up all of it. Over several frames it then shows in the samples, unless it is a pilot.
    constant = abs2(evidence.pilots.sum(1)).max() > _CONSTANT * evidence.pilots.shape[1]
    samples = to_complex(evidence.problem.observation * evidence.problem.input_power.rsqrt())
    return len(samples) >= _SEVERAL and not constant and _stands_out(samples * evidence.weights.sqrt())


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    problem = evidence.problem
    unit = problem.noise_var.sqrt()[:, None, None].to(evidence.noise)
    weights = evidence.weights / (evidence.noise * unit.square())
    step = (evidence.residual / (evidence.noise * unit)).mean((0, 1)) / weights.mean((0, 1))
    if corrections.dc is None:
        # The observation's own mean holds the whole offset, but also the devices' signals. With many symbols they
        # average out, and it is the better start.
        mean = (to_complex(problem.observation) * unit).mean((0, 1))
        signals = (problem.input_power[:, 0] * unit.square()).mean() / evidence.residual[..., 0].numel()
        step = step.lerp(mean, 1 / (1 + float(signals / (_ABSORBED * abs2(step).mean()).clamp_min(1e-30))))
    dc = evidence.at_the_adc(step) + (0 if corrections.dc is None else corrections.dc)
    change = float((abs2(step) * weights).mean())
    return Step(replace(corrections, dc=dc), evidence.explained(evidence.residual.mean((0, 1))), change)


def _stands_out(samples: Tensor) -> bool:
    """Whether the mean of ``samples`` [F, T, M], of about unit power, stands above their other tones."""
    tones = abs2(torch.fft.fft(samples.mean(0), dim=0, norm="forward")).mean(1)
    # Among few tones and antennas, one stands out by chance.
    margin = _STANDS_OUT + 200 / samples[0].numel()
    return len(tones) > 1 and bool(tones[0] > (margin * tones[1:].max()).clamp_min(_MATTERS))
