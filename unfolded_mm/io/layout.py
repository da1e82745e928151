"""Which axis of a saved array is which.

The documented order of R holds whenever R and D allow it, whatever else the file has. Otherwise the order nearest to it
that fits the sizes is used, and if two are equally near, the user is asked.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from unfolded_mm.errors import InputError

# Each array's axes in the order that ``Capture`` takes. F may be left out. L runs over thresholds or levels.
AXES = {"R": "FMT", "D": "FNT", "g": "FN", "H": "FMN", "s": "FN", "thresholds": "FL", "levels": "FL"}
AXES |= {"antenna_thresholds": "FML", "antenna_levels": "FML"}
OFDM_AXES = AXES | {"R": "FMTS", "D": "FNTP", "H": "FMNP"}
# Vectors with a value for each frame, or one for all.
_POWERS = ("noise_var", "input_power")
_TABLES, _ANTENNA_TABLES = ("thresholds", "levels"), ("antenna_thresholds", "antenna_levels")

Shapes = Mapping[str, tuple[int, ...]]
Sizes = Mapping[str, int]


@dataclass(frozen=True)
class Layout:
    """The saved order of each array's axes, such as "MTF", the size of each axis, and what was not as documented."""

    orders: dict[str, str]
    sizes: dict[str, int]
    notes: list[str]

    def arrange(self, key: str, values: np.ndarray) -> np.ndarray:
        """``values`` with its axes as in ``AXES``. Only D and g stay without a frame axis."""
        if key not in self.orders:
            return values
        order = self.orders[key]
        if key != "D" or values.ndim != len(order):
            values = values.reshape([self.sizes.get(axis, -1) for axis in order])
        if "F" not in order and key not in ("D", "g"):
            order, values = "F" + order, values[None]
        return values.transpose([order.index(axis) for axis in _axes(self.sizes)[key] if axis in order])

    def of_frames(self, key: str, values: Any, frames: np.ndarray) -> Any:
        """What ``values``, which are arranged, hold of some ``frames``."""
        if key in _POWERS and np.size(values) > 1:
            return np.ravel(values)[frames]
        framed = key in self.orders and values.ndim == len(_axes(self.sizes)[key]) and len(values) == self.sizes["F"]
        return values[frames] if framed else values


class _Fit(NamedTuple):
    """Orders of R and D that agree on their sizes, and how far each is from the documented one."""

    r_order: str
    d_order: str
    r_cost: int
    cost: int
    sizes: dict[str, int]

    @property
    def option(self) -> str:
        return f"--axes R={self.r_order} D={self.d_order}"


def find_layout(shapes: Shapes, frames_last: bool, given: Mapping[str, str]) -> Layout:
    """The layout of arrays of ``shapes``. ``given`` holds the orders that the user stated."""
    axes = OFDM_AXES if "subcarrier_spacing" in shapes else AXES
    given = _checked(given, shapes, axes)
    fits = _fits(shapes, frames_last, given, axes)
    best = _nearest(fits, shapes)
    for key, shape in shapes.items():
        if not _fits_sizes(key, shape, best.sizes):
            raise InputError(_misfit(key, shapes, best, fits))

    orders = {"R": best.r_order, "D": best.d_order}
    note = f"the sizes show that R is stored as {best.r_order} and D as {best.d_order} (--axes overrides this)"
    if "F" in best.r_order:
        frames_last = best.r_order.endswith("F")
    for key in ("H", "s", "g"):
        if key in shapes and (found := _orders(key, shapes[key], best.sizes, frames_last, given)):
            orders[key] = found[0]
    for pair in (_TABLES, _ANTENNA_TABLES):
        orders |= _table_orders(pair, shapes, best.sizes, frames_last, given)
    return Layout(orders, best.sizes, [note] if best.cost else [])


def _fits_sizes(key: str, shape: tuple[int, ...], sizes: Sizes) -> bool:
    """Whether an array of ``shape`` could be the optional ``key``, in some order. ``Capture`` checks the other keys."""
    if key in _POWERS:
        return _long(shape) in ((), (sizes["F"],))
    square = shape == (sizes["N"],) * 2  # the paper's diagonal G, or for one frame its S
    if (key == "g" and (square or not _long(shape))) or (key == "s" and square and sizes["F"] == 1):
        return True
    return key in ("R", "D") or key not in AXES or bool(_orders(key, shape, sizes, False, {}))


def letters(order: str) -> str:
    """An order as the user wrote it, such as "f,m,t", in the form "FMT"."""
    return str(order).upper().replace(",", "")


def _axes(sizes: Sizes) -> Mapping[str, str]:
    return OFDM_AXES if "P" in sizes else AXES


def _checked(given: Mapping[str, str], shapes: Shapes, axes: Mapping[str, str]) -> dict[str, str]:
    orders = {key: letters(order) for key, order in given.items()}
    if "R" in orders and axes is OFDM_AXES:
        orders["R"] = orders["R"].replace("P", "S")  # as in a capture of the subcarriers themselves
    for key, order in orders.items():
        if key not in axes or key not in shapes:
            raise InputError(f"--axes names {key}: choose among {', '.join(key for key in axes if key in shapes)}")
        complete = sorted(order) == sorted(axes[key]) or sorted(order) == sorted(axes[key].replace("F", ""))
        # An axis of length 1 may be missing or spare in any array but the two that set the sizes.
        ranks = len(order) == len(shapes[key]) if key in ("R", "D") else len(order) >= len(_long(shapes[key]))
        if not complete or not ranks:
            raise InputError(
                f"--axes {key}={order} does not fit {_describe(shapes, key)}: order the letters {axes[key]}"
            )
    return orders


def _candidates(documented: str, rank: int, frames_last: bool) -> list[tuple[str, int]]:
    """Each order of ``rank`` axes, with its distance from the documented one, nearest first."""
    plain = documented.replace("F", "")
    # Of OFDM's many orders, none is likelier than the frame axis at the other end.
    turned = 2 if len(plain) > 2 else 1

    def cost(order: str) -> int:
        ends = order.endswith("F"), order.startswith("F")
        place = 0 if "F" not in order or ends[not frames_last] else 2 if any(ends) else 4
        return place + turned * (order.replace("F", "") != plain)

    orders = map("".join, permutations(plain if rank == len(plain) else documented, rank) if rank >= len(plain) else ())
    return sorted(((order, cost(order)) for order in orders), key=lambda candidate: candidate[1])


def _fits(shapes: Shapes, frames_last: bool, given: Mapping[str, str], axes: Mapping[str, str]) -> list[_Fit]:
    """Every way to read R and D, nearest first."""
    r_orders, d_orders = (
        [(given[key], 0)] if key in given else _candidates(axes[key], len(shapes[key]), frames_last) for key in "RD"
    )
    if not r_orders or not d_orders:
        raise InputError(
            f"{_describe(shapes, 'R', 'D')}, and subcarrier_spacing marks an OFDM capture: give R as [F, M, T, S] and "
            "D as [N, T, P], or leave it out with --map subcarrier_spacing="
            if axes is OFDM_AXES
            else f"{_describe(shapes, 'R', 'D')}: give each two or three axes, or add subcarrier_spacing for OFDM"
        )
    fits = []
    for (r_order, r_cost), (d_order, d_cost) in product(r_orders, d_orders):
        sizes = {"F": 1, **dict(zip(r_order, shapes["R"], strict=True))}
        pilots = dict(zip(d_order, shapes["D"], strict=True))
        if pilots["T"] == sizes["T"] and pilots.get("F", 1) in (1, sizes["F"]):
            fits.append(_Fit(r_order, d_order, r_cost, r_cost + d_cost, pilots | sizes))
    if not fits:
        wanted = f"[{', '.join(axes['D'][1:])}], with R's T, and any frame axis with its F"
        raise InputError(f"{_describe(shapes, 'D', 'R')}, so no pilot length fits both: give D as {wanted}")
    return sorted(fits, key=lambda fit: fit.cost)


def _nearest(fits: list[_Fit], shapes: Shapes) -> _Fit:
    nearest = [fit for fit in fits if fit.cost == fits[0].cost]

    def rank(fit: _Fit) -> tuple[int, int, bool]:
        # Only what cannot be meant per antenna has a say: anything else would take antennas for frames.
        witnesses = sum(not _fits_sizes(key, shapes[key], fit.sizes) for key in ("H", "s") if key in shapes)
        witnesses += "g" in shapes and bool(_long(shapes["g"])) and fit.sizes["N"] not in shapes["g"]
        return witnesses, fit.cost, fit.sizes.get("S") != fit.sizes.get("P")

    best, *others = sorted(nearest if any(fit.r_cost == 0 for fit in nearest) else fits, key=rank)
    if others and rank(others[0]) == rank(best):
        raise InputError(
            f"{_describe(shapes, 'R', 'D')}, which can be read in two ways: say which with "
            f"{best.option} or {others[0].option}"
        )
    return best


def _misfit(key: str, shapes: Shapes, best: _Fit, fits: list[_Fit]) -> str:
    known = ", ".join(f"{axis} = {best.sizes[axis]}" for axis in "FMNTSP" if axis in best.sizes)
    remedy = f"correct it, or leave it out with --map {key}="
    if key in ("noise_var", *_TABLES) and best.sizes["M"] in _long(shapes[key]):
        pair = _TABLES if key in _TABLES else (key,)
        remedy = "for values per antenna, use --map " + " ".join(f"antenna_{name}={name}" for name in pair)
    if other := next((fit for fit in fits if all(_fits_sizes(*item, fit.sizes) for item in shapes.items())), None):
        remedy += f"; if R and D are stored in another order, say so, as in {other.option}"
    return f"{_describe(shapes, key)}, which does not fit {known}: {remedy}"


def _orders(key: str, shape: tuple[int, ...], sizes: Sizes, frames_last: bool, given: Mapping[str, str]) -> list[str]:
    """The orders that fit an optional array, nearest first. Axes of length 1 do not count."""
    axes = _axes(sizes)[key]
    stored = len(_long(shape) if key in _TABLES else shape)
    ranks = [len(axes)] if key in ("H", "s") else sorted((len(axes) - 1, len(axes)), key=lambda rank: rank != stored)
    orders = [given[key]] if key in given else [c[0] for rank in ranks for c in _candidates(axes, rank, frames_last)]
    found = [
        order
        for order in orders
        if _long(shape) == _long(tuple(sizes.get(axis) or _length(shape, order, sizes) for axis in order))
    ]
    if key in given and not found:
        raise InputError(f"--axes {key}={given[key]} does not fit its shape {list(shape)}: correct the order")
    return found


def _length(shape: tuple[int, ...], order: str, sizes: Sizes) -> int:
    """The size of L in a table."""
    return math.prod(shape) // math.prod(sizes.get(axis, 1) for axis in order)


def _table_orders(
    pair: tuple[str, str], shapes: Shapes, sizes: Sizes, frames_last: bool, given: Mapping[str, str]
) -> dict[str, str]:
    """The nearest orders that give one more level than thresholds, and are alike if the sizes allow."""
    keys = [key for key in pair if key in shapes]

    def rank(orders: tuple[str, ...]) -> tuple[bool, int, int]:
        lengths = [_length(shapes[key], order, sizes) for key, order in zip(keys, orders, strict=True)]
        return any(np.diff(lengths) != 1), len({order.replace("F", "") for order in orders}), len({*orders})

    best = min(product(*(_orders(key, shapes[key], sizes, frames_last, given) for key in keys)), key=rank)
    if rank(best)[0] and pair == _ANTENNA_TABLES:  # ``Capture`` says what is wrong with the others
        raise InputError(f"{_describe(shapes, *pair)}: give each antenna one more level than thresholds")
    return dict(zip(keys, best, strict=True))


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _describe(shapes: Shapes, *keys: str) -> str:
    return " and ".join(f"{key} has shape {list(shapes[key])}" for key in keys)
