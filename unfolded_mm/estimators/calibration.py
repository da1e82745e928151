"""Estimating what a capture left out: the noise, the common gain, or the power behind bare signs."""

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, energy

# The noise and the gain are common to all frames, so a few frames suffice.
_FRAMES, _ROUNDS, _SETTLED = 16, 6, 0.1
# Too high a noise only hides weak devices, while too low a one has them fit the noise. So the search starts high.
_FIRST_NOISE_SHARE = 0.3
# Thermal noise far below the quantisation noise cannot be told from it, and too little is the worse mistake.
_LEAST_THERMAL_SHARE = 0.03


def calibrate(capture: Capture) -> Capture:
    """Replace the first guesses that ``capture.guessed`` names, by alternating between ``mm`` and each of them."""
    if not capture.guessed:
        return capture
    sample = capture.select(slice(_FRAMES))
    if "noise_var" in capture.guessed:
        sample = sample.updated(noise_var=_FIRST_NOISE_SHARE * sample.input_power.amin().expand(sample.frames))
    for _ in range(_ROUNDS if capture.guessed != {"input_power"} else 0):
        estimate, before = MM()(sample), sample
        if "noise_var" in capture.guessed:
            sample = sample.updated(noise_var=_noise_var(sample, estimate).expand(sample.frames))
        if "input_power" in capture.guessed:
            sample = sample.updated(input_power=_input_power(sample, estimate))
        elif "g" in capture.guessed and estimate.active.any():
            signal = (sample.input_power - sample.noise_var).maximum(0.01 * sample.input_power)
            sample = sample.updated(g=sample.g * signal.sum() / _detected_power(sample, estimate).sum())
        changes = torch.stack((sample.noise_var[0] / before.noise_var[0], sample.g.mean() / before.g.mean()))
        if changes.log().nan_to_num().abs().max() < _SETTLED:
            break

    notes = list(capture.notes)
    if "noise_var" in capture.guessed:
        capture = capture.updated(noise_var=sample.noise_var[0].expand(capture.frames))
        notes.append(f"estimated noise_var = {float(sample.noise_var[0]):.3g}")
    if "g" in capture.guessed:
        capture = capture.updated(g=sample.g)
        notes.append(f"assumed g = {float(sample.g[0]):.3g} for every device")
    if "input_power" in capture.guessed:
        capture = capture.updated(input_power=capture.expected_power())
        for _ in range(2):
            capture = capture.updated(input_power=_input_power(capture, MM()(capture)))
    return capture.updated(guessed=frozenset(), notes=tuple(notes))


def _detected_power(capture: Capture, estimate: Estimate) -> Tensor:
    return (estimate.active * capture.received_powers()).sum(1)


def _input_power(capture: Capture, estimate: Estimate) -> Tensor:
    return (_detected_power(capture, estimate) + capture.noise_var).maximum(1e-6 * capture.expected_power())


def _noise_var(capture: Capture, estimate: Estimate) -> Tensor:
    """The residual's power per degree of freedom left, less the quantisation noise."""
    problem = Problem.of(capture)
    rows = problem.rows(estimate.channels)
    residual = energy(problem.weighted(problem.observation - problem.signal(rows)))
    # An entry far above the noise takes one degree of freedom, and one shrunk far below it takes none.
    entries = abs2(problem.grid.analyse(rows))
    samples = capture.samples[0].numel()
    left = (samples - (entries / (entries + 0.5)).sum((1, 2))).clamp_min(0.2 * samples)
    distortion = problem.noise_var * (1 - problem.thermal.flatten())
    thermal = (problem.noise_var * residual / left - distortion).mean()
    return thermal.maximum(_LEAST_THERMAL_SHARE * distortion.mean()).minimum(capture.input_power.amin())
