"""Interferers: transmitters with unknown symbols, each of which leaves a part of rank one in the residual.

The value is their symbols times the root of their gains, [F, J, T], with rows of zeros to spare. They are estimated
as J more devices. The judge cannot know their hidden symbols, so it asks only whether the cell's own signal gains.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.checking.fit import Fit, leading
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import BURSTY
from unfolded_mm.system.planes import abs2, eigh, energies, identity, unit_rows

# There is at most one interferer for so many symbols or antennas.
_PER_INTERFERER = 8
# Symbols that share this much with a device's pilot are that device's, which the estimator has missed.
_OWN = 0.7
_REWEIGHTINGS, _RIDGE = 6, 1e-3
# By these factors the first interferer stands above what noise gives, and any other.
_SURE, _LIKELY = 2, 1.4


class Interferers(Hypothesis):
    kind, order, per_frame = "interference", 6, True
    sigmas, adds_devices, covers = -2, True, True

    def screen(self, fit: Fit) -> bool:
        """A few steps of the power method clear nearly all frames, at a small part of a decomposition's cost."""
        expected = _edge(*fit.residual.shape[1:]) * fit.noise * (1 - fit.leverage)
        return bool(
            (energies(leading(fit.residual, 3) @ fit.residual.mH) > expected[:, 0]).any()
            and _channels(fit, fit.unexplained, _SURE).any()
        )

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor:
        """From the residual, with the signal of those that were found before put back."""
        signal, unit = fit.unexplained, fit.problem.noise_var.sqrt().to(fit.noise)[:, None, None]
        if self in model:
            theirs = fit.problem.ahead_of_gains(fit.result.channels[:, :, fit.devices :].mT)
            signal = fit.residual + model[self].mT @ theirs * fit.weights / unit
        channels = _channels(fit, signal, _LIKELY)
        outside = fit.outside(signal @ channels.mH)
        symbols = outside + fit.pilots @ _absorbed(fit, fit.rows + fit.inverse @ signal, channels, outside)
        # With orthogonal symbols, each of the channels behind them has the mean power 1 per antenna.
        left, values, _ = torch.linalg.svd(symbols, full_matrices=False)
        values = values * channels.any(2).sort(descending=True).values / fit.capture.antennas**0.5
        return left.mT * values[..., None] * unit

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        def joined(own: Tensor, theirs: Tensor) -> Tensor:
            return torch.cat((own.expand(capture.frames, capture.devices, *theirs.shape[2:]), theirs.to(own)), dim=1)

        gains, pilots = abs2(value).mean(2), unit_rows(value) * capture.pilot_length**0.5
        active = None if capture.s is None else joined(capture.s, gains > 0)
        return capture.updated(D=joined(capture.D, pilots), g=joined(capture.g, gains), s=active, H=None)

    def undone(self, result: Estimate, value: Tensor) -> Estimate:
        own = slice(-value.shape[1])
        return replace(
            result, channels=result.channels[:, :, own], active=result.active[:, own], llr=result.llr[:, own]
        )

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        counts = value.any(2).sum(1)
        frames = f"{counts.count_nonzero()} of {capture.frames} frames"
        return f"interference from up to {counts.max()} transmitters with unknown pilots, in {frames}"


def _edge(symbols: Tensor | int, antennas: int) -> Tensor | float:
    """The largest squared singular value of unit noise (Marchenko and Pastur)."""
    return (symbols**0.5 + antennas**0.5) ** 2


def _channels(fit: Fit, signal: Tensor, margin: float) -> Tensor:
    """Orthonormal rows [F, J, M] that span the interferers' channels in ``signal`` [F, T, M]. Spare rows are zero."""
    most, antennas = max(min(signal.shape[1:]) // _PER_INTERFERER, 1), signal.shape[2]
    # What lies along the detected pilots could be those devices' own.
    signal, pilots = fit.outside(signal), fit.outside(fit.problem.pilots.matrix[..., : fit.devices])
    free = (signal.shape[1] - fit.detected.sum(1, keepdim=True)).clamp_min(1)
    # Strong antennas clip, and their larger noise must not pass for an interferer.
    powers = abs2(signal).mean((0, 1))
    values, vectors = (part.flip(-1) for part in eigh(signal / (powers / powers.median()).clamp_min(1) @ signal.mH))
    vectors = vectors[..., :most]
    noise = (values.gather(1, free // 2) / free.clamp_min(antennas)).maximum(fit.problem.thermal[:, 0, 0])
    # The ADCs' distortion is of low rank too, where a few devices dominate or all have much the same channel.
    strength = energies(fit.rows)
    dominance = strength.amax(1, keepdim=True) / strength.sum(1, keepdim=True).clamp_min(1e-30)
    distortion = (1 - fit.problem.thermal[:, 0, 0]) * (dominance**2 + fit.likeness) * free * antennas
    shared = abs2(unit_rows(pilots.mT).conj() @ vectors).amax(1)
    kept = (values[:, :most] > margin * distortion.maximum(noise * _edge(free, antennas))) & (shared < _OWN)
    kept &= abs2(vectors).square().mean(1) * signal.shape[1] ** 2 < BURSTY  # or a few symbols have clipped
    return unit_rows(vectors.mH @ signal) * kept[..., None]


def _absorbed(fit: Fit, rows: Tensor, channels: Tensor, outside: Tensor) -> Tensor:
    """The posterior mean [F, K, J] of how much of each of ``channels`` is in each device's row.

    The part of an interferer's symbols that looks like a device's pilot adds its channel to that device's row. Only
    the angles can tell them apart, so this alternates with the device's own angular spectrum. The prior is that the
    symbols have as much power along a pilot as they have ``outside`` all pilots.
    """
    grid = FourierGrid(fit.capture.array, 2)
    # Untapered, all rows would leak alike into the angles that they do not use, and those count most here.
    rows, basis = (grid.analyse(each * grid.taper(rows.real).sqrt()) for each in (rows, channels))
    free = (outside.shape[1] - fit.detected.sum(1)).clamp_min(1)[:, None, None]
    prior = torch.linalg.inv(outside.mH @ outside / free + _RIDGE * identity(basis.shape[1], basis))[:, None]
    products = (basis[:, :, None] * basis[:, None].conj()).flatten(1, 2).mT
    share = torch.zeros_like(rows[..., : basis.shape[1]])
    for _ in range(_REWEIGHTINGS):
        own = abs2(rows - share @ basis)
        weights = 2 / (sum(own.roll(shift, 2) for shift in range(-2, 3)) + fit.noise)
        information = (weights.to(rows) @ products).unflatten(2, prior.shape[2:])
        share = torch.linalg.solve((information + prior).mT, (rows * weights) @ basis.mH)
    return share


HYPOTHESIS = Interferers()
