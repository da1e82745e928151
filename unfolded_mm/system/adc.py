"""Reading ADC outputs: which cell each sample fell in, and what a capture left unsaid about its quantiser."""

from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.limits import MAX_LEVELS
from unfolded_mm.system.counts import are_counts, likeliest_power, place_thresholds
from unfolded_mm.system.quantiser import Quantiser, count_below, increasing_table, look_up, midpoints

# With no thresholds, R counts as quantised if a frame has at most this many distinct values, and they repeat.
_FEW_VALUES = 256
_REPEATS = 4
# A sample matches a level within this share of the distance to the next one, which forgives rounding on export.
_MATCH = 1e-2


class Reading(NamedTuple):
    """A quantiser with a row per frame, the cell of each sample as planes [F, 2, T, M], and what was inferred."""

    quantiser: Quantiser
    cells: Tensor
    notes: list[str]


def read_adc(
    samples: Tensor, thresholds: Any, levels: Any, input_power: Tensor, stated: Collection[str] = ()
) -> Reading | None:
    """Interpret ``samples``, planes [F, 2, T, M]. None means that they are not quantised.

    ``input_power`` [F] is only used to place the thresholds of whole numbers that come without any. ``stated`` has
    "input_power" if that was measured, and "g" if it is what given gains predict.
    """
    frames, notes = len(samples), []
    edges = None if thresholds is None else _per_frame("thresholds", thresholds, samples)
    if levels is not None:
        labels = _per_frame("levels", levels, samples)
    elif edges is not None:
        labels = _levels_from_thresholds(samples, edges)
        notes.append("no levels given: they were read off the values in R")
    elif (found := _distinct_values(samples)) is not None or (found := _offset_binary(samples)) is not None:
        labels = found
    else:
        return None
    if labels.shape[1] < 2:
        raise InputError("levels has one value: a quantiser needs at least two")
    if edges is not None:
        Quantiser.custom(edges, labels)

    cells, stray = nearest_levels(samples, labels)
    if stray.any():
        codes = None if are_counts(labels) else _code_range(samples, labels.shape[1], midpoints(labels))
        if codes is None:
            value = samples[stray][0]
            raise InputError(f"R holds {value:g}, which is not among the levels: give the levels that the ADC outputs")
        cells, _ = nearest_levels(samples, codes)
        notes.append(f"R holds codes {codes[0, 0]:g} to {codes[0, -1]:g}: they were read as indices into levels")
    if edges is None:
        edges, how = _thresholds_from_levels(labels, cells, input_power, stated)
        notes.append(f"no thresholds given: inferred a quantiser of {labels.shape[1]} levels, with {how}")
    return Reading(Quantiser(edges.expand(frames, -1), labels.expand(frames, -1)), cells, notes)


def fit_input_power(thresholds: Tensor, cells: Tensor, expected: Tensor) -> Tensor:
    """The most likely mean |Y|^2 of each frame, from how often each cell was hit.

    A weak prior about ``expected`` [F] decides where the counts cannot, as at 1 bit or under full saturation.
    """
    return likeliest_power(thresholds, _histogram(cells, thresholds.shape[1] + 1), expected)


def _per_frame(name: str, values: Any, samples: Tensor) -> Tensor:
    table = increasing_table(name, values).to(samples.device)
    if len(table) not in (1, len(samples)):
        raise InputError(f"{name} has {len(table)} rows and R {len(samples)} frames: give one row, or one per frame")
    return table


def nearest_levels(samples: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The index of each sample's nearest level, and whether it strays from that. ``levels`` may end in +inf."""
    cells = count_below(samples, midpoints(levels))
    steps, sizes = levels.diff().nan_to_num(torch.inf, torch.inf), levels.nan_to_num(posinf=0).abs()
    allowed = _MATCH * steps.amin(1, keepdim=True) + 2e-7 * sizes.amax(1, keepdim=True)
    miss = (samples - look_up(levels.to(samples), cells)).abs_().flatten(1)
    return cells, (miss > allowed.to(miss)).view(samples.shape)


def _distinct_values(samples: Tensor) -> Tensor | None:
    """The levels seen in ``samples``, [F or 1, L], or None if there are too many for a quantiser."""
    limit = min(_FEW_VALUES, max(samples[0].numel() // _REPEATS, 2))
    if len(samples[0].flatten()[: 4 * _FEW_VALUES].unique()) > limit:
        return None
    seen = [frame.unique().double() for frame in samples]
    most = max(map(len, seen))
    if most > limit or most < 2:
        return None
    shared = torch.cat(seen).unique()
    # Under gain control each frame has levels of its own; otherwise frames differ only in which ones they hit.
    if len(shared) < 1.5 * most or are_counts(shared):
        return shared[None]
    rows = []
    for values in seen:
        # Levels that this frame never hit go far outside its range, where they affect nothing.
        spare = torch.arange(2, most - len(values) + 2).to(values) * 10 * shared.abs().max()
        rows.append(torch.cat((values, spare)))
    return torch.stack(rows)


def _offset_binary(samples: Tensor) -> Tensor | None:
    """The levels of a fine ADC whose counts are unsigned. Only a quantiser can say where their zero is."""
    if samples.min() < 0 or not torch.equal(samples, samples.round()):
        return None
    seen = samples.unique().double()
    return seen[None] if 1 < len(seen) <= MAX_LEVELS and are_counts(seen) else None


def _levels_from_thresholds(samples: Tensor, thresholds: Tensor) -> Tensor:
    count = thresholds.shape[1] + 1
    seen = _distinct_values(samples)
    if seen is not None and seen.shape[1] == count and seen.abs().max() <= samples.abs().max():
        return seen
    # Some cells were never hit. If R is in the units of Y, each value lies in its own cell and labels it.
    edges = thresholds.expand(len(samples), -1)
    reach = samples.abs().amax((1, 2, 3)).double()[:, None] + edges.abs().amax(1, keepdim=True)
    middles = midpoints(torch.cat((-2 * reach, edges, 2 * reach), dim=1))
    cells = count_below(samples, edges)
    levels = middles.scatter(1, cells.flatten(1).long(), samples.flatten(1).double())
    labelled = torch.equal(look_up(levels.to(samples), cells), samples)
    centred = labelled and count > 2 and torch.equal(levels[:, 1:-1], middles[:, 1:-1])
    if not centred and (codes := _code_range(samples, count, thresholds)) is not None:
        return codes
    if not labelled:
        raise InputError(
            f"levels is missing, and the values in R do not fit the {count} cells of thresholds: "
            "give levels, or leave thresholds out if R is not quantised"
        )
    return levels


def _code_range(samples: Tensor, count: int, thresholds: Tensor) -> Tensor | None:
    """The one usual numbering of ``count`` cells that fits ``samples``, if exactly one does."""
    low, high = float(samples.min()), float(samples.max())
    if not torch.equal(samples - low, (samples - low).round()):
        return None
    usual = {0, 1, -(count // 2), -(count - 1) / 2}
    starts = [start for start in usual if start <= low and high <= start + count - 1 and (low - start) % 1 == 0]
    if len(starts) > 1:
        # Neither end was reached, so the mean shows which code stands for Y = 0.
        zero = (count - 1 - float(thresholds.sign().sum(1).mean())) / 2
        starts = [start for start in starts if abs(float(samples.mean()) - zero - start) < 0.25]
    if len(starts) != 1:
        return None
    return starts[0] + torch.arange(count, dtype=torch.float64, device=samples.device)[None]


def _thresholds_from_levels(
    levels: Tensor, cells: Tensor, input_power: Tensor, stated: Collection[str]
) -> tuple[Tensor, str]:
    if levels.shape[1] == 2:
        return levels.new_zeros(1, 1), "its threshold at zero"
    if not are_counts(levels) or (levels != levels[0]).any():
        return midpoints(levels), "thresholds midway between them"
    return place_thresholds(levels[0], _histogram(cells, levels.shape[1]), input_power, stated)


def _histogram(cells: Tensor, count: int) -> Tensor:
    return torch.stack([frame.flatten().bincount(minlength=count) for frame in cells]).double()
