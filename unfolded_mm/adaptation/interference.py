"""Interferers: transmitters with unknown symbols, each of which leaves a part of rank one in the residual."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence, Step
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.planes import abs2, energies, marked_first, solve, unit_rows

# An interferer's squared singular value is this many times the largest that noise gives.
_STANDS_OUT = 2.0
# Symbols that share this much with a device's pilot are that device's, which the estimator has missed.
_OWN = 0.7
# Nor do those count that have this share of their power in one symbol, which has clipped.
_ONE_SYMBOL = 0.35
# Likewise with this share at one antenna, which has failed.
_ONE_ANTENNA = 0.6
# No more than this share of the symbols or antennas is given up to interferers, and the detected devices have to
# leave this share of the symbols free, or an interferer cannot be told from them.
_MOST, _FREE = 0.125, 0.25
# The mean squared correlation of the detected channels from which they count as parallel.
_PARALLEL = 0.25
_REWEIGHTINGS, _RIDGE = 6, 1e-3


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    # A few steps of the power method clear nearly all frames, at a small part of the decomposition's cost.
    residual = evidence.residual
    vector = residual[:, :1] + residual[:, -1:]
    for _ in range(3):
        vector = (vector @ residual.mH) @ residual
        size = energies(vector)[..., None].sqrt().clamp_min(1e-30)
        vector = vector / size
    return bool(
        (size > _edge(residual.shape[1], residual.shape[2], evidence.noise)).any()
        and _channels(evidence, residual).any()
    )


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    known = 0 if evidence.interference is None else evidence.interference
    signal = evidence.residual + known
    channels = _channels(evidence, signal)
    if not channels.any():
        return Step(replace(corrections, interference=None), evidence, float(corrections.interference is not None))
    direct = signal @ channels.mH
    outside, rows = _outside(evidence, direct), evidence.rows + _coordinates(evidence, signal)
    symbols = outside + evidence.pilots @ _absorbed(evidence, rows, channels, outside)
    # Any direction catches its share of the noise.
    caught = evidence.residual @ channels.mH
    change = float((abs2(caught) / evidence.noise - 1).relu().sum(2).mean() / channels.shape[2])
    # With orthogonal symbols, each of the channels behind them has the mean power 1 per antenna.
    left, values, _ = torch.linalg.svd(symbols, full_matrices=False)
    values = values * (torch.arange(values.shape[1], device=values.device) < channels.any(2).sum(1, keepdim=True))
    unit = (evidence.problem.noise_var / channels.shape[2]).sqrt().to(values)
    found = left.mT * (values * unit[:, None])[..., None]
    return Step(replace(corrections, interference=found), evidence.explained(caught @ channels), change)


def _edge(symbols: Tensor | int, antennas: int, noise: Tensor) -> Tensor:
    return _STANDS_OUT * noise * (symbols**0.5 + antennas**0.5) ** 2


def _channels(evidence: Evidence, signal: Tensor) -> Tensor:
    """Orthonormal rows [F, J, M] that span the interferers' channels in ``signal`` [F, T, M]. Spare rows are zero."""
    symbols, antennas = signal.shape[1:]
    most = max(int(_MOST * min(symbols, antennas)), 1)
    # What lies along the detected pilots could be those devices' own.
    signal, pilots = _outside(evidence, signal), _outside(evidence, evidence.all_pilots)
    free = symbols - evidence.detected.sum(1, keepdim=True)
    values, vectors = torch.linalg.eigh(signal @ signal.mH)
    values, vectors = values.flip(1).relu(), vectors.flip(2)[..., :most]
    rest = (free // 2).clamp(1, most)
    noise = (values.sum(1, keepdim=True) - values.cumsum(1).gather(1, rest - 1)) / ((free - rest) * antennas).clamp_min(
        1
    )
    edge = _edge(free.clamp_min(1), antennas, noise.maximum(evidence.problem.thermal[:, 0, 0]))
    shared = abs2(pilots.mH @ vectors) / abs2(pilots).sum(1)[..., None].clamp_min(_FREE)
    # The ADC's distortion is of low rank too, where a few devices dominate or single symbols clip.
    strength = abs2(evidence.rows).sum(2)
    dominance = strength.amax(1, keepdim=True) / strength.sum(1, keepdim=True).clamp_min(1e-30)
    distortion = (1 - evidence.problem.thermal[:, 0, 0]) * dominance * free * antennas
    spread = abs2(vectors).amax(1) < _ONE_SYMBOL
    kept = (values[:, :most] > edge.maximum(distortion)) & spread & (shared.amax(1) < _OWN) & (free > _FREE * symbols)
    # Where devices share their angles, any that were missed leave a part of rank one at those same angles.
    unit = unit_rows(evidence.at_the_adc(evidence.rows))
    count = evidence.detected.sum(1, keepdim=True)
    kept &= abs2(unit @ unit.mH).sum((1, 2))[:, None] - count < _PARALLEL * (count * (count - 1)).clamp_min(1)
    rows = vectors.mH @ signal * values[:, :most, None].clamp_min(1e-30).rsqrt()
    order, _ = marked_first(kept := kept & (abs2(rows).amax(2) < _ONE_ANTENNA))
    return (rows * kept[..., None]).take_along_dim(order[..., None], 1)


def _outside(evidence: Evidence, symbols: Tensor) -> Tensor:
    return symbols - evidence.pilots @ _coordinates(evidence, symbols)


def _coordinates(evidence: Evidence, symbols: Tensor) -> Tensor:
    """``symbols`` [F, T, J] as a mix [F, K, J] of the detected devices' pilots, by least squares."""
    pilots = evidence.pilots
    ridge = _RIDGE * torch.eye(pilots.shape[2], dtype=pilots.dtype, device=pilots.device)
    return solve(pilots.mH @ pilots + ridge, pilots.mH @ symbols)


def _absorbed(evidence: Evidence, rows: Tensor, channels: Tensor, outside: Tensor) -> Tensor:
    """The posterior mean [F, K, J] of how much of each of ``channels`` is in each device's row.

    The part of an interferer's symbols that looks like a device's pilot adds its channel to that device's row. Only
    the angles can tell them apart, so this alternates with the device's own angular spectrum. The prior is that the
    symbols have as much power along a pilot as they have ``outside`` all pilots.
    """
    grid = FourierGrid(evidence.problem.capture.array, 2)
    # Untapered, all rows would leak alike into the angles that they do not use, and those count most here.
    taper = grid.taper(rows.real).sqrt()
    rows, basis = grid.analyse(rows * taper), grid.analyse(channels * taper)
    free = (outside.shape[1] - evidence.detected.sum(1)).clamp_min(1)[:, None, None]
    identity = torch.eye(basis.shape[1], dtype=rows.dtype, device=rows.device)
    prior = torch.linalg.inv(outside.mH @ outside / free + _RIDGE * identity)[:, None]
    products = (basis[:, :, None] * basis[:, None].conj()).flatten(1, 2).mT
    share = torch.zeros_like(rows[..., : len(identity)])
    for _ in range(_REWEIGHTINGS):
        own = abs2(rows - share @ basis)
        spectrum = sum(own.roll(shift, 2) for shift in range(-2, 3)) / 5
        weights = (grid.norm * spectrum + evidence.noise / 2).reciprocal()
        information = (weights.to(rows) @ products).unflatten(2, identity.shape)
        share = torch.linalg.solve((information + prior).mT, (rows * weights) @ basis.mH)
    return share
