"""Reading a receiver whose antennas have ADCs of their own, or none."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.limits import MAX_LEVELS
from unfolded_mm.system.adc import fit_input_power, nearest_levels
from unfolded_mm.system.tensors import real_tensor


def read_tables(samples: Tensor, thresholds: Any, levels: Any, unquantised: Tensor | None) -> tuple[Tensor, ...]:
    """The tables [F, M, L-1] and [F, M, L], and the cells of ``samples``, planes [F, 2, T, M].

    The rows of the tables for ``unquantised`` antennas are ignored.
    """
    if thresholds is None or levels is None:
        raise InputError("antenna_thresholds and antenna_levels go together: give both")
    frames, antennas = len(samples), samples.shape[3]
    used = samples.new_ones(antennas, dtype=torch.bool) if unquantised is None else ~unquantised
    edges, labels = (
        _table("antenna_thresholds", thresholds, samples, used),
        _table("antenna_levels", levels, samples, used),
    )
    counts = labels.isfinite().sum(2)
    wrong = ((counts != edges.isfinite().sum(2) + 1) | (counts < 2)) & used
    if labels.shape[2] != edges.shape[2] + 1 or wrong.any():
        raise InputError(
            f"antenna_levels and antenna_thresholds do not match at antenna {int(wrong.any(0).long().argmax())}: give "
            "each quantised antenna a threshold or more, and one more level than thresholds, and pad both with +inf"
        )
    cells, stray = nearest_levels(values := _by_antenna(samples), labels.flatten(0, 1))
    stray &= used.repeat(frames)[:, None]
    if stray.any():
        row, column = stray.nonzero()[0].tolist()
        raise InputError(
            f"R holds {float(values[row, column]):g} at antenna {row % antennas}, which is not among its "
            "antenna_levels: give the levels that its ADC outputs, or mark it in unquantised"
        )
    return edges, labels, cells.view(frames, antennas, 2, -1).permute(0, 2, 3, 1).contiguous()


def measured_power(
    samples: Tensor, thresholds: Tensor, cells: Tensor, unquantised: Tensor | None, expected: Tensor
) -> Tensor | None:
    """Mean |Y|^2 of each frame, from the antennas that show it: all but those that give bare signs.

    Args:
        thresholds: [F, M or 1, L-1].
        expected: [F], as for ``fit_input_power``.
    """
    antennas = samples.shape[3]
    fine = samples.new_zeros(antennas, dtype=torch.bool) if unquantised is None else unquantised
    table = thresholds.expand(len(samples), antennas, -1)[:, ~fine]
    shown = table.nan_to_num(posinf=0).any(2).sum(1)
    if not (fine.any() or shown.all()):
        return None
    total = 2 * samples[..., fine].double().square().mean((1, 2)).sum(1)
    if shown.any():
        total += shown * fit_input_power(table.flatten(0, 1), _by_antenna(cells[..., ~fine]), expected)
    return torch.where(total > 0, total / (shown + fine.sum()), expected)


def _by_antenna(planes: Tensor) -> Tensor:
    """[F, 2, T, M] to [F M, 2 T]."""
    return planes.permute(0, 3, 1, 2).flatten(0, 1).flatten(1)


def _table(name: str, values: Any, samples: Tensor, used: Tensor) -> Tensor:
    """``values`` as a checked [F, M, count] table that may end in +inf."""
    frames, antennas = len(samples), samples.shape[3]
    try:
        array = np.asarray(values.numpy(force=True) if isinstance(values, Tensor) else values)
        padding = np.isposinf(array)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} is not a rectangular array of real numbers: pad its shorter rows with +inf"
        ) from error
    if array.ndim not in (2, 3) or array.shape[:-1] not in ((antennas,), (1, antennas), (frames, antennas)):
        raise InputError(
            f"{name} has shape {list(array.shape)}: give a row for each of the {antennas} antennas, [M, L] or [F, M, L]"
        )
    if array.shape[-1] > MAX_LEVELS:
        raise InputError(f"{name} has {array.shape[-1]} values per antenna: give up to {MAX_LEVELS}")
    padding |= ~used.numpy(force=True)[:, None]
    if (np.isnan(array) & ~padding).any():
        raise InputError(f"{name} holds NaN: pad the rows of antennas with fewer bits with +inf")
    table = real_tensor(name, np.where(padding, 0, array)).masked_fill(torch.from_numpy(padding), torch.inf)
    if not ((table[..., 1:] > table[..., :-1]) | table[..., 1:].isinf()).all():
        raise InputError(
            f"{name} must be strictly increasing along each row, with any +inf at the end: sort the values"
        )
    return table.to(samples.device).expand(frames, antennas, -1)
