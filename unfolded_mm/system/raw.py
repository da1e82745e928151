"""Defects that raw samples show by themselves: a lost sign bit, clipping, and rows that were copied."""

import math
from typing import Any

import torch
from torch import Tensor

from unfolded_mm.system.counts import LARGEST_COUNT
from unfolded_mm.system.planes import energies, smaller_gram
from unfolded_mm.system.quantiser import Quantiser, midpoints
from unfolded_mm.system.tensors import real_tensor

# Clipped samples are put on the grid of a 12-bit ADC, whose own noise is 70 dB down.
_FINE_LEVELS = 2**12
# A rail holds over this many times the samples of the value next to it.
_PILE = 4
# Rows that differ in this many real parts could not have been equal by chance.
_TELLING = 32


def signed_counts(samples: Tensor, thresholds: Any, levels: Any) -> tuple[Tensor, tuple[str, ...]]:
    """R with the sign of unsigned counts restored, where the reading of the ADC would not find it, and notes."""
    parts = torch.view_as_real(samples.detach())
    if parts.min() < 0 or parts.max() < 2 or not torch.equal(parts, parts.round()):
        return samples, ()
    bits = int(parts.max()).bit_length()
    half = 2 ** (bits - 1)
    # Two's complement puts the common values at both ends of the range, and any that clip in its middle.
    distance = (parts - half + 0.5).abs()
    if (distance > half / 2).sum() > ((distance < half / 2) & ((distance > 1) | (bits == 2))).sum():
        # So does a saturated ADC, but of the two readings only the right one keeps the antennas correlated.
        signed = torch.view_as_complex((parts + half) % (2 * half) - half)
        if _rank(signed + 0.5 + 0.5j) < _rank(samples - (half - 0.5) * (1 + 1j)):
            codes = levels is not None and real_tensor("levels", levels).min() >= 0
            note = f"R holds {bits}-bit two's complement that was read as unsigned: its sign was restored"
            return signed + codes * half * (1 + 1j), (note,)
    if parts.max() > LARGEST_COUNT and thresholds is None and levels is None:
        zero = 2 ** round(math.log2(parts.mean()))
        return samples - zero * (1 + 1j), (f"R holds unsigned counts, and {zero} was taken as their zero",)
    return samples, ()


def clipping_adc(samples: Tensor) -> Quantiser | None:
    """A fine ADC whose outer levels are the rails at which unquantised ``samples`` pile up, if they do."""
    parts = torch.view_as_real(samples.detach())
    low, high = parts.aminmax()
    if (piled := ((parts == low) | (parts == high)).sum()) <= 2 * _PILE:
        return None
    values, counts = parts.unique(return_counts=True)
    if len(values) <= _PILE or piled <= _PILE * counts[[1, -2]].sum():
        return None
    levels = torch.linspace(low, high, _FINE_LEVELS, dtype=torch.float64, device=parts.device)[None]
    return Quantiser(midpoints(levels), levels)


def repeated_rows(samples: Tensor, quantised: bool) -> tuple[str, ...]:
    """The fault, if some antennas' ``samples`` [F, M, T] are those of others. Dead antennas are all alike."""
    starts = samples[0, :, :_TELLING].numpy(force=True)
    first: dict[bytes, int] = {}
    copies = {
        row: source
        for row, start in enumerate(starts)
        if (source := first.setdefault(start.tobytes(), row)) != row
        and (start != start[0]).any()
        and torch.equal(samples[:, row], samples[:, source])
    }
    if not copies:
        return ()
    # A coarse ADC gives equal rows to antennas that see much the same, but then others are nearly equal too. The
    # signs of a single device come in four patterns, which are far apart.
    rows = torch.view_as_real(samples[:, [*first.values()]]).transpose(0, 1).flatten(1)[:, : _TELLING**2]
    if quantised and (len(rows) <= 4 or torch.pdist(rows, 0).min() < _TELLING):
        return ()
    row, source = next(iter(copies.items()))
    return (
        f"R repeats rows: antenna {row} holds the samples of antenna {source}, and {len(copies)} of the {len(starts)} "
        "are such copies. Check how the channels were mapped and exported, or leave those rows out",
    )


def _rank(samples: Tensor) -> Tensor:
    """The mean effective rank of the frames [F, M, ...], tr(G)^2 / tr(G^2) for the antennas' Gram matrix G."""
    rows = samples.flatten(2).to(torch.complex128)
    return (energies(rows).sum(1).square() / energies(smaller_gram(rows)).sum(1)).nanmean()
