"""The arrays of a capture, read with their axes in the documented order."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.layout import Layout, find_layout, fits_sizes, letters
from unfolded_mm.io.names import REQUIRED, doubt
from unfolded_mm.io.variables import Variable
from unfolded_mm.limits import check_sizes
from unfolded_mm.system.shapes import whole_shapes
from unfolded_mm.system.tensors import complex_samples


def restore_axes(found: dict[str, Variable], orders: Mapping[str, str]) -> list[str]:
    """Give R and D the axes that were left out."""
    samples, pilots = found["R"], found["D"]
    count = math.prod(found["subcarriers"].shape) if "subcarriers" in found else None
    shapes = whole_shapes(samples.shape, pilots.shape, "subcarrier_spacing" in found, count, samples.from_matlab)
    if "D" in orders or ("R" in orders and shapes[0] != samples.shape) or shapes == (samples.shape, pilots.shape):
        return []
    found["R"], found["D"] = samples.with_shape(shapes[0]), pilots.with_shape(shapes[1])
    if math.prod(shapes[1]) > math.prod(pilots.shape):
        return [
            f"D is {pilots.shape[0]} x {pilots.shape[1]}: those pilots are taken for all {shapes[1][2]} subcarriers"
        ]
    return ["R and D were read as one pilot symbol in each frame"] if shapes[1][1] == 1 else []


def check_limits(sizes: Mapping[str, int]) -> None:
    check_sizes(
        sizes["F"], sizes["M"], sizes["N"], sizes["T"], subcarriers=sizes.get("P", 1), samples=sizes.get("S", 1)
    )


def join_axes(found: dict[str, Variable], axes: Mapping[str, str]) -> dict[str, str]:
    """Join each array along the axis that its order calls C, and return the orders without it."""
    orders = {key: letters(order) for key, order in axes.items() if key in found or key not in ("H", "s")}
    for key, order in orders.items():
        if "C" in order and key in found:
            shape = found[key].shape
            if len(order) != len(shape) or shape[order.index("C")] != 2:
                raise InputError(
                    f"--axes {key}={order} does not fit the shape {list(shape)}: "
                    "give a letter for each axis, and C for the one of length 2 that holds I and Q"
                )
            found[key], orders[key] = found[key].joined_along(order.index("C")), order.replace("C", "", 1)
    return orders


def read_arrays(
    found: Mapping[str, Variable],
    loose: Collection[str],
    names: Collection[str],
    orders: Mapping[str, str],
    stated: Mapping[str, Any],
    samples: bool,
) -> tuple[dict[str, Any], dict[str, int], list[str]]:
    """The arguments of ``Capture``, with R only if ``samples`` is set, the size of each axis, and notes."""
    vouched = {*REQUIRED, *names, *orders, "subcarrier_spacing"}
    # H comes last, because it is judged by g and s.
    doubtful = sorted((key for key in found if key in loose and key not in vouched), key=lambda key: key == "H")
    sizes = _layout({key: found[key] for key in found if key not in doubtful}, orders).sizes
    check_limits(sizes if samples else sizes | {"F": 1})

    misfits = [key for key in doubtful if not fits_sizes(key, found[key].shape, sizes)]
    layout = _layout({key: found[key] for key in found if key not in misfits}, orders)
    wanted = [key for key in found if key not in misfits and (samples or key != "R")]
    values = {key: layout.arrange(key, found[key].read()) for key in wanted} | dict(stated)
    if samples:
        values["R"] = complex_samples("R", values["R"])
    # An h or S of another size, such as a figure handle, is too common to remark on.
    reasons = {key: f"its shape {list(found[key].shape)} does not fit" for key in misfits if key not in ("H", "s")}
    for key in doubtful:
        if key in values and (reason := doubt(key, values, sizes["F"])):
            reasons[key] = reason
            del values[key]
    if "s" in values and "s" not in layout.orders:
        values["s"] = _diagonal(values["s"])

    notes = [taken(key, found[key]) for key in found if key in values and key in loose]
    if "R" not in loose and "R" not in names and found["R"].name != "R":
        notes.insert(0, taken("R", found["R"]))
    for key, reason in reasons.items():
        notes.append(f"{found[key].name} was not taken as {key}: {reason} (--map {key}={found[key].name} insists)")
    return values, layout.sizes, notes + layout.notes


def _layout(found: Mapping[str, Variable], orders: Mapping[str, str]) -> Layout:
    for variable in found.values():
        if variable.item_bytes:  # which a stream's frames have none of, as they are not read here
            variable.check_size()
    try:
        return find_layout({key: variable.shape for key, variable in found.items()}, found["R"].from_matlab, orders)
    except InputError:
        complex_samples("R", found["R"].read())  # stacked parts are the cause to name, if that is what they are
        raise


def taken(key: str, variable: Variable) -> str:
    remedy = "NAME names another" if key in REQUIRED else " leaves it out"
    return f"{key} was read from {variable.name} (--map {key}={remedy})"


def _diagonal(matrix: np.ndarray) -> np.ndarray:
    if np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()):
        raise InputError("s is a square matrix with entries off its diagonal: give one flag per device")
    return matrix.diagonal()
