"""Whether channels share a pattern over the array that a perfect one would not give them."""

import torch
from torch import Tensor

from unfolded_mm.adaptation.evidence import Evidence
from unfolded_mm.system.planes import abs2, energies, unit_rows

# In deviations of what chance gives, over at least _FEWEST_PLACES places along the array.
_SIGNIFICANT, _FEWEST_PLACES = 8.0, 4
# Less will do for the rest of an array in which some antennas have failed.
_BESIDE_FAILURES = 5.0
# A measured variance counts in place of that of chance once it is this many times as large.
_OF_SPREAD = 4.0
# A pattern of rotations counts if it has this many times the power that chance gives, and a mean below _SCRAMBLED.
_CLEAR, _SCRAMBLED = 1.5, 0.4
# Channels are parallel if one direction holds this share of the power of at least this many.
_PARALLEL, _FEWEST_PARALLEL = 0.55, 8


def irregular(evidence: Evidence, among: Tensor | None = None) -> bool:
    """On a perfect array the step in power to the next antenna, and the bend in phase over three, have the same mean
    everywhere. This asks whether their departures from it are alike from device to device.

    Args:
        among: bool [M], the antennas to look at.
    """
    rows, pairs, leak = evidence.comparable
    significant = _SIGNIFICANT if among is None else _BESIDE_FAILURES
    rows = rows if among is None else rows.masked_fill(~among, torch.nan)
    for lines in _lines(rows, evidence) if pairs.any() else ():
        power = abs2(lines)
        level = power[..., 1:] + power[..., :-1] + 1e-20
        rotation = lines[..., 1:] * lines[..., :-1].conj() / level
        bend = rotation[..., 1:] * rotation[..., :-1].conj()
        if _alike(power.diff() / level, pairs, leak, significant) or _alike(bend.imag, pairs, leak, significant):
            return True
        # The real part also shows antennas that are out of place. With one channel for all, that comes to the same.
        if _alike(bend.real, pairs, leak, significant) and parallel(rows):
            return True
    return False


def _alike(feature: Tensor, pairs: Tensor, leak: float, significant: float) -> bool:
    """Whether the ``pairs`` of rows agree on how ``feature`` [n, lines, places] departs from its mean."""
    feature = feature.flatten(1)[:, ~feature[0].flatten().isnan()]
    if feature.shape[1] < _FEWEST_PLACES:
        return False
    feature = feature - feature.mean(1, keepdim=True)
    feature = feature / (torch.linalg.vector_norm(feature, dim=1, keepdim=True) + 0.01)
    products, count = (feature @ feature.T) * pairs, pairs.sum()
    # Antennas that are out of place bend each device's phases by its own angle, which only spreads the products.
    spread = (products.square().sum() / count - (products.sum() / count).square()) / _OF_SPREAD
    return bool(products.sum() - leak > significant * (2 * count * spread.clamp_min(1 / feature.shape[1])).sqrt())


def scrambled(evidence: Evidence) -> bool:
    """Whether the phases are as good as random. That shows in far noisier rows than small errors do."""
    rows, pairs, leak = evidence.comparable
    for lines in _lines(rows, evidence) if pairs.any() else ():
        rotations = torch.sgn(lines[..., 1:] * lines[..., :-1].conj()).flatten(1)
        pattern, (count, places) = leading(rotations), rotations.shape
        chance = (count**0.5 + places**0.5) ** 2 + places * leak / count
        if abs2(rotations @ pattern.conj()).sum() > _CLEAR * chance and pattern.sum().abs() < _SCRAMBLED * places**0.5:
            return True
    return False


def parallel(rows: Tensor) -> bool:
    """Whether the channels ``rows`` [n, M] are nearly all one channel."""
    if len(rows) < _FEWEST_PARALLEL:
        return False
    rows = unit_rows(rows)
    return bool(abs2(rows @ leading(rows).conj()).mean() > _PARALLEL)


def leading(matrix: Tensor) -> Tensor:
    """The unit row vector that the rows of ``matrix`` have most in common, by the power method."""
    vector, adjoint = matrix[0] + matrix.mean(0), matrix.mH.resolve_conj() / energies(matrix).sum().clamp_min(1e-30)
    for _ in range(4):
        vector = unit_rows(vector @ adjoint @ matrix @ adjoint @ matrix @ adjoint @ matrix)
    return vector


def _lines(rows: Tensor, evidence: Evidence) -> list[Tensor]:
    """``rows`` along each side of the array, [n, lines, antennas]."""
    panel = rows.unflatten(1, evidence.problem.capture.array)
    return [lines for lines in (panel, panel.mT) if lines.shape[-1] > 1]
