"""Capture files."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_mm.errors import InputError, check_choice
from unfolded_mm.io.layout import AXES, Layout, find_layout, fits_sizes, letters
from unfolded_mm.io.names import REQUIRED, doubt, match_names
from unfolded_mm.io.variables import Variable, open_variables
from unfolded_mm.io.writer import check_version, write_arrays
from unfolded_mm.limits import check_sizes
from unfolded_mm.system import geometry
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.tensors import complex_samples

_FIRST_KEYS = ("R", "D", "g", "noise_var", "activity_ratio", "thresholds", "levels", "input_power", "H", "s")
_RECEIVER_KEYS = (
    "antenna_gains",
    "dc_offset",
    "antenna_noise_var",
    "antenna_thresholds",
    "antenna_levels",
    "unquantised",
)
_OFDM_KEYS = ("subcarrier_spacing", "subcarriers", "max_delay", "frequency_domain")
_ARRAY_KEYS = (*geometry.KEYS, "panel_gains")
KEYS = (*_FIRST_KEYS, *_RECEIVER_KEYS, *_OFDM_KEYS, *_ARRAY_KEYS, "array_shape")


def load_capture(
    path: str | Path,
    *,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, str] | None = None,
    noise_var: float | None = None,
    activity_ratio: float | None = None,
    array: tuple[int, int] | None = None,
    array_order: str = "rows",
) -> Capture:
    """Read a .npz, .mat (v4 to v7.3) or HDF5 capture. What was assumed on the way is in the capture's ``notes``.

    Args:
        names: the variable that holds a key, such as ``{"R": "Yq"}``, or the two that hold its real and imaginary
            parts, ``{"R": "I,Q"}``. An empty name leaves the key out.
        axes: the saved order of an array's axes, such as ``{"R": "FTM"}``. C is an axis of I and Q.
        noise_var, activity_ratio, array: used in place of the file's own.
        array_order: ``rows`` if antenna m is row * columns + column, and ``columns`` if it is column * rows + row.
            Antennas keep their numbers: the capture's ``array`` is then the transposed panel.
    """
    check_choice("array_order", array_order, ("rows", "columns"))
    stated = {"noise_var": noise_var, "activity_ratio": activity_ratio, "array_shape": array}
    stated = {key: value for key, value in stated.items() if value is not None}
    replaced = [*stated, *(["antenna_noise_var"] if "noise_var" in stated else [])]
    names = dict.fromkeys(replaced, "") | dict(names or {})
    with open_variables(path) as variables:
        check_version(path, variables)
        found, loose = match_names(path, variables, KEYS, names)
        _settle_ofdm(found, loose, names)
        orders = _join_axes(found, axes or {})
        values, notes = _read(found, loose, names, orders, stated)
    if array_order == "columns" and "array_shape" not in values:
        raise InputError("array_order is columns, which needs a panel: give --array ROWSxCOLUMNS, or array_shape")
    try:
        capture = Capture(array=values.pop("array_shape", None), **values)
    except InputError as error:
        if sources := [_taken(key, found[key]) for key in sorted(loose & values.keys()) if key in str(error).split()]:
            raise InputError("; ".join((str(error), *sources))) from error
        raise
    panel = capture.array if array_order == "rows" else capture.array[::-1]
    return capture.updated(array=panel, notes=(*notes, *capture.notes))


def save_capture(path: str | Path, capture: Capture) -> None:
    """Write ``capture`` to a .npz or .mat file. Values that are only first guesses are left out."""
    arrays = capture_arrays(capture)
    per_frame = {"noise_var", "input_power", *AXES} - ({"D"} if capture.D.ndim < capture.R.ndim else set())
    version = 3 if capture.geometry is not None else 2 if arrays.keys() - _FIRST_KEYS or capture.pilots_vary else 1
    arrays = {key: value for key, value in arrays.items() if key not in capture.guessed}
    write_arrays(path, arrays | {"array_shape": torch.tensor(capture.array, dtype=torch.float64)}, per_frame, version)


def capture_arrays(capture: Capture) -> dict[str, Any]:
    """What ``capture`` holds of each key but ``array_shape``, laid out as in a .npz file."""
    return {key: value for key in KEYS[:-1] if (value := getattr(capture, key)) is not None}


def _settle_ofdm(found: dict[str, Variable], loose: Collection[str], names: Collection[str]) -> None:
    """Drop the OFDM keys of a narrowband capture, where they are somebody else's variables."""
    present = [key for key in _OFDM_KEYS if key in found]
    narrowband = len(found["R"].shape) < 4 and len(found["D"].shape) < 3
    meant = [key for key in present if key in names or not narrowband]
    if "subcarrier_spacing" in found and ("subcarrier_spacing" in meant or "subcarrier_spacing" not in loose):
        return
    if firm := [key for key in meant if key not in loose]:
        raise InputError(
            f"{firm[0]} is given without subcarrier_spacing, which marks an OFDM capture: add that, "
            f"or leave this out with --map {firm[0]}="
        )
    for key in present:
        del found[key]


def _join_axes(found: dict[str, Variable], axes: Mapping[str, str]) -> dict[str, str]:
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


def _read(
    found: Mapping[str, Variable],
    loose: Collection[str],
    names: Collection[str],
    orders: Mapping[str, str],
    stated: Mapping[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """The arguments of ``Capture``, and notes."""
    vouched = {*REQUIRED, *names, *orders, "subcarrier_spacing"}
    # H comes last, because it is judged by g and s.
    doubtful = sorted((key for key in found if key in loose and key not in vouched), key=lambda key: key == "H")
    sizes = _layout({key: found[key] for key in found if key not in doubtful}, orders).sizes
    check_sizes(
        sizes["F"], sizes["M"], sizes["N"], sizes["T"], subcarriers=sizes.get("P", 1), samples=sizes.get("S", 1)
    )

    misfits = [key for key in doubtful if not fits_sizes(key, found[key].shape, sizes)]
    layout = _layout({key: found[key] for key in found if key not in misfits}, orders)
    values = {key: layout.arrange(key, found[key].read()) for key in found if key not in misfits} | dict(stated)
    values["R"] = complex_samples("R", values["R"])
    # An h or S of another size, such as a figure handle, is too common to remark on.
    reasons = {key: f"its shape {list(found[key].shape)} does not fit" for key in misfits if key not in ("H", "s")}
    for key in doubtful:
        if key in values and (reason := doubt(key, values)):
            reasons[key] = reason
            del values[key]
    if "s" in values and "s" not in layout.orders:
        values["s"] = _diagonal(values["s"])

    notes = [_taken(key, found[key]) for key in found if key in values and key in loose]
    if "R" not in loose and "R" not in names and found["R"].name != "R":
        notes.insert(0, _taken("R", found["R"]))
    for key, reason in reasons.items():
        notes.append(f"{found[key].name} was not taken as {key}: {reason} (--map {key}={found[key].name} insists)")
    return values, notes + layout.notes


def _layout(found: Mapping[str, Variable], orders: Mapping[str, str]) -> Layout:
    for variable in found.values():
        variable.check_size()
    try:
        return find_layout({key: variable.shape for key, variable in found.items()}, found["R"].from_matlab, orders)
    except InputError:
        complex_samples("R", found["R"].read())  # stacked parts are the cause to name, if that is what they are
        raise


def _taken(key: str, variable: Variable) -> str:
    remedy = "NAME names another" if key in REQUIRED else " leaves it out"
    return f"{key} was read from {variable.name} (--map {key}={remedy})"


def _diagonal(matrix: np.ndarray) -> np.ndarray:
    if np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()):
        raise InputError("s is a square matrix with entries off its diagonal: give one flag per device")
    return matrix.diagonal()
