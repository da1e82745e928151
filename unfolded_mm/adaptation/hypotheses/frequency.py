"""Frequency offsets, [F, N] in cycles per symbol: each device's signal rotates a little further with every symbol."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.checking.chance import chance
from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.cfo import phasors
from unfolded_mm.system.planes import abs2, energies, unit_rows

# Offsets are sought up to this many cycles over the pilot, on a grid of so many steps to each side.
_REACH, _STEPS = 1.5, 12
# With few symbols, no more than this per symbol can be told from an offset the other way.
_ALIASED = 0.4
# A detection under this share of its stated power may be a false alarm that stands in for a hidden device.
_FAINT = 0.7


class FrequencyOffsets(Hypothesis):
    kind, field, order, per_frame = "frequency", "frequency_offset", 2, True

    def screen(self, fit: Fit) -> bool:
        """Whether the devices' phases drift along the pilot by more than noise does, and more than their amplitudes."""
        combined = fit.residual @ fit.rows.mH
        slope = fit.pilots * _per_sample(fit.capture.times.to(fit.noise), fit)[:, None]
        variance = abs2(slope).sum(1) * abs2(combined).mean(1) / 2
        drift = (torch.linalg.vecdot(slope, combined, dim=1) / variance.sqrt().clamp_min(1e-20))[fit.detected]
        # The mean squares of n real values, whose ratio varies as one of n / 2 does.
        control = drift.real.square().mean().clamp_min(1)
        return len(drift) > 0 and bool(drift.imag.square().mean() > control * chance(len(drift) / 4))

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor:
        """The peak of each device's periodogram, with its own signal put back and the antennas combined."""
        before = model.get(self, torch.zeros_like(fit.result.llr[:, : fit.devices]))
        times, own = fit.capture.times.to(before), fit.take(before)
        reach = min(_REACH / _span(fit.capture), _ALIASED / float(times.diff().min()) if len(times) > 1 else 0)
        grid = torch.arange(-_STEPS, _STEPS + 1, device=times.device).to(times) * (reach / _STEPS)
        pilots, rows, residual = fit.pilots, fit.rows, fit.unexplained
        for _ in range(3):
            strength = torch.linalg.vecdot(rows, rows * fit.weights).real[:, None].clamp_min(1e-20)
            tone = (pilots.conj() * (pilots + residual @ rows.mH / strength)).mT.unflatten(2, (len(times), -1)).sum(3)
            step = -own
            for trials in (grid, grid / _STEPS, grid / _STEPS**2):
                step = step + trials[abs2((tone * phasors(-step, times)) @ phasors(trials, times).mH).argmax(2)]
            rotated, scaled = pilots * _per_sample(phasors(step, times), fit).mT, (tone * phasors(-step, times)).sum(2)
            residual = residual + (pilots @ rows - rotated @ (rows := rows * scaled[..., None])) * fit.weights
            pilots, own = rotated, own + step
        frequency = fit.put(before, own)
        if fit.capture.band is not None:
            return frequency
        # A device that has turned by half a cycle or more goes undetected. The strong ones say how far to look for it.
        spread = 2 * ((own.square() * energies(rows)).sum() / energies(rows).sum().clamp_min(1e-20)).sqrt()
        faint = fit.detected & (abs2(rows).mean(2) < _FAINT * fit.take(fit.problem.snr[:, 0, :, 0]))
        sought = _sought(
            fit, residual + pilots @ (rows * faint[..., None]), before, grid[::2][grid[::2].abs() <= spread]
        )
        moved = (sought - frequency).abs() > 2 * grid.diff()[0]
        return torch.where(~fit.active | (fit.put(fit.active, faint) & moved), sought, frequency)

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        rotation = phasors(value, capture.times).to(capture.D)
        return capture.updated(D=capture.D * (rotation if capture.band is None else rotation[..., None]))

    def undone(self, result: Estimate, value: Tensor) -> Estimate:
        return replace(result, frequency_offset=value * result.active)

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        cycles = value[result.active].square().mean().sqrt().nan_to_num() * _span(capture)
        return f"frequency offsets of {cycles:.2f} cycles rms over the pilot"


def _span(capture: Capture) -> float:
    """How many symbols the pilot lasts: T, or as many adjacent ones as would spread alike."""
    return math.sqrt(12 * float(capture.times.square().mean()) + 1)


def _per_sample(values: Tensor, fit: Fit) -> Tensor:
    """``values`` [..., T] repeated for each sample of a symbol."""
    return values.repeat_interleave(fit.residual.shape[1] // values.shape[-1], dim=-1)


def _sought(fit: Fit, residual: Tensor, applied: Tensor, trials: Tensor) -> Tensor:
    """The one of the ``trials`` at which each device's pilot catches most of ``residual``, [F, N]."""
    times, angular = fit.capture.times, unit_rows(fit.problem.grid.analyse(residual).mT)
    pilots, gram = (
        fit.problem.pilots.matrix[..., : fit.devices] * phasors(-applied, times).mT,
        angular.mT @ angular.conj(),
    )
    turned = (gram * rotation * rotation.conj()[:, None] for rotation in phasors(trials, times))
    return trials[torch.stack([torch.linalg.vecdot(pilots, each @ pilots, dim=1).real for each in turned]).argmax(0)]


HYPOTHESIS = FrequencyOffsets()
