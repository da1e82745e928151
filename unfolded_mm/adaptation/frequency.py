"""Frequency offsets: each device's signal rotates a little further with every symbol."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.cfo import phasors
from unfolded_mm.system.planes import abs2

# Offsets are sought up to this many cycles over the pilot, and those of undetected devices in steps of _COARSE.
REACH, _COARSE = 1.5, 0.25
# With few symbols, no more than this per symbol can be told from an offset the other way.
_ALIASED = 0.4
_SWEEPS = 3
# Phases have to drift with this many times the power that amplitudes do.
_DRIFTS, _AMONG_TONES = 1.5, 4.0
# A device that rotates by less than this over the pilot is still detected with no offset.
_HIDDEN = 0.3
# A detected device is faint below this share of its stated power.
_FAINT = 0.7
# A frame is run again if a pilot at a new offset catches this many times what the median pilot does. With no
# faint detection to replace, or an offset near its last, it has to be plainer.
_STANDS_OUT, _PLAIN, _WORTH_A_RUN = 1.3, 2.0, 0.05


def span(capture: Capture) -> float:
    """How many symbols the pilot lasts: T, or as many adjacent ones as would spread alike."""
    if capture.symbol_times is None:
        return capture.pilot_length
    return math.sqrt(12 * float(capture.symbol_times.square().mean()) + 1)


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    """Whether the devices' phases drift along the pilot, by more than noise does, and more than their amplitudes."""
    combined = evidence.residual @ evidence.rows.mH
    slope = evidence.pilots * _per_sample(evidence.problem.capture.times.to(combined.real), evidence)[:, None]
    variance = abs2(slope).sum(1) * abs2(combined).mean(1) / 2
    drift = (torch.linalg.vecdot(slope, combined, dim=1) / variance.sqrt().clamp_min(1e-20))[evidence.detected]
    if not len(drift):
        return False
    phase, amplitude = float(drift.imag.square().mean()), float(drift.real.square().mean())
    # Among tones that lie close together, what is left of a neighbour looks just like an offset.
    factor = _AMONG_TONES if evidence.problem.capture.band is None and evidence.problem.pilots.confusable else _DRIFTS
    return phase > max(amplitude, 1) * factor + 8 / len(drift) ** 0.5 + 10 / len(drift)


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    symbols = span(evidence.problem.capture)
    before = evidence.noise.new_zeros(evidence.active.shape) if corrections.frequency is None else corrections.frequency
    start, own = evidence, evidence.take(before)
    for _ in range(_SWEEPS):
        evidence, own = _sweep(evidence, own)
    frequency = evidence.put(before, own)
    # The strong devices say how large offsets are; false alarms have any.
    strength = abs2(evidence.rows).sum(2)
    spread = ((own.square() * strength).sum() / strength.sum().clamp_min(1e-20)).sqrt() * symbols
    reach = min(3 * float(spread), REACH)
    change = (abs2(evidence.residual - start.residual) / evidence.noise).mean((1, 2))
    if reach > _HIDDEN and evidence.problem.capture.band is None:
        # A few faint false alarms can stand in for a hidden device, so their signal is searched too.
        faint = evidence.detected & (
            abs2(evidence.rows).mean(2) < _FAINT * evidence.take(evidence.problem.snr[:, 0, :, 0])
        )
        restored = evidence.explained(-evidence.pilots @ (evidence.rows * faint[..., None]))
        sought, caught = _sought(restored, before, reach)
        moved = (sought - frequency).abs() * symbols > _HIDDEN
        unsure = ~evidence.active | (evidence.put(torch.zeros_like(moved), faint) & moved)
        frequency = torch.where(unsure, sought, frequency)
        best = (caught * unsure).argmax(1, keepdim=True)
        standing = caught / caught.median(1, keepdim=True).values
        promising = moved & (standing > _STANDS_OUT) & faint.any(1, keepdim=True)
        promising |= (standing > _PLAIN) & ((sought - before).abs() * symbols > _COARSE / 2)
        change = change + _WORTH_A_RUN * promising.gather(1, best)[:, 0]
    return Step(replace(corrections, frequency=frequency), evidence, change)


def _sweep(evidence: Evidence, frequency: Tensor) -> tuple[Evidence, Tensor]:
    """Each detected device's best offset [F, K], with its own signal put back and the antennas combined."""
    rows, pilots, capture = evidence.rows, evidence.pilots, evidence.problem.capture
    times, symbols = capture.times.to(frequency), span(capture)
    weighted = rows * evidence.weights
    strength = torch.linalg.vecdot(rows, weighted).real[:, None].clamp_min(1e-20)
    tone = (pilots.conj() * (pilots + evidence.residual @ rows.mH / strength)).mT
    tone, share = (each.unflatten(2, (len(times), -1)).sum(3) for each in (tone, abs2(pilots).mT))
    aliased = _ALIASED / float(times.diff().min()) if len(times) > 1 else _ALIASED
    trials = torch.linspace(-1, 1, 25, device=tone.device).to(frequency) * min(REACH / symbols, aliased)
    step = trials[abs2((tone * phasors(frequency, times)) @ phasors(trials, times).mH).argmax(2)] - frequency
    time = 2 * math.pi * times
    for _ in range(2):
        rotated = tone * phasors(-step, times)
        amplitude = rotated.sum(2)
        curvature = (share @ time.square() * abs2(amplitude)).clamp_min(1e-20)
        step = step + (((rotated * time).sum(2) * amplitude.conj()).imag / curvature).clamp(
            -0.1 / symbols, 0.1 / symbols
        )
    amplitude = (tone * phasors(-step, times)).sum(2)[..., None]
    rotated = pilots * _per_sample(phasors(step, times), evidence).mT
    signal = rotated @ (amplitude * weighted) - pilots @ weighted
    return replace(evidence.explained(signal), pilots=rotated, rows=amplitude * rows), frequency + step


def _per_sample(values: Tensor, evidence: Evidence) -> Tensor:
    """``values`` [..., T] repeated for each sample of a symbol."""
    return values.repeat_interleave(evidence.residual.shape[1] // values.shape[-1], dim=-1)


def _sought(evidence: Evidence, applied: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """Each device's offset [F, N] within ``reach`` cycles at which it catches most of the residual, and how much."""
    times, symbols = evidence.problem.capture.times, span(evidence.problem.capture)
    count = math.ceil(reach / _COARSE)
    trials = torch.arange(-count, count + 1, device=applied.device).to(applied) * (_COARSE / symbols)
    pilots = evidence.all_pilots * phasors(-applied, times).mT
    angular = evidence.whitened()
    gram = angular @ angular.mH
    caught = []
    for rotation in phasors(trials, times):
        caught.append(torch.linalg.vecdot(pilots, (gram * rotation * rotation.conj()[:, None]) @ pilots, dim=1).real)
    most, trial = torch.stack(caught).max(0)
    return trials[trial], most
