"""The arrays of a capture, read with their axes in the documented order."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.layout import Layout, find_layout, letters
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
    found: Mapping[str, Variable], orders: Mapping[str, str], samples: bool
) -> tuple[dict[str, Any], Layout]:
    """The arguments of ``Capture``, with R only if ``samples`` is set, and the layout that they were stored in."""
    for variable in found.values():
        variable.check_size()
    try:
        layout = find_layout({key: variable.shape for key, variable in found.items()}, found["R"].from_matlab, orders)
    except InputError:
        complex_samples("R", found["R"].read())  # stacked parts are the cause to name, if that is what they are
        raise
    check_limits(layout.sizes if samples else layout.sizes | {"F": 1})
    values = {key: layout.arrange(key, variable.read()) for key, variable in found.items() if samples or key != "R"}
    for key in values.keys() & {"g", "s"}:  # the paper's diagonal matrices
        matrix = values[key]
        if matrix.shape == (layout.sizes["N"],) * 2 and np.array_equal(matrix, np.diag(matrix.diagonal())):
            values[key] = matrix.diagonal() if key == "g" or key not in layout.orders else matrix
    return values, layout
