"""Result files: ``H_hat``, ``s_hat`` and ``llr``, with the fit and what was found about the receiver."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.io.variables import Variable, open_variables
from unfolded_mm.io.writer import FORMAT_VERSION, check_version, write_arrays
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.tensors import complex_tensor, numeric_tensor

# Each key's field of ``Estimate``, and its axes. An OFDM result's H_hat has a fourth, P.
_KEYS = {
    "H_hat": ("channels", "FMN"),
    "s_hat": ("active", "FN"),
    "llr": ("llr", "FN"),
    "redone": ("redone", "F"),
    "fit": ("fit", "F"),
    "antenna_gains": ("antenna_gains", "M"),
    "dc_offset": ("dc_offset", "M"),
    "frequency_offset": ("frequency_offset", "FN"),
    "site_covariance": ("site_covariance", "MM"),
    "antenna_delays": ("antenna_delays", "M"),
    "delay_window": ("delay_window", "2"),
    "covariance_factors": ("covariance_factors", "NMr"),
    "antenna_positions": ("antenna_positions", "M3"),
}
_REQUIRED = ("H_hat", "s_hat", "llr")
_COMPLEX, _LOGICAL = (
    ("H_hat", "antenna_gains", "dc_offset", "site_covariance", "covariance_factors"),
    ("s_hat", "redone"),
)


def save_estimate(path: str | Path, estimate: Estimate) -> None:
    """Write ``estimate`` to a .npz file, or to a .mat file with the frame axis last."""
    arrays = {key: getattr(estimate, field) for key, (field, _) in _KEYS.items()}
    per_frame = [key for key, (_, axes) in _KEYS.items() if "F" in axes]
    version = FORMAT_VERSION if estimate.covariance_factors is not None else 2 if estimate.channels.ndim == 4 else 1
    write_arrays(path, arrays, per_frame, version)


def load_estimate(path: str | Path) -> Estimate:
    """Read what ``save_estimate`` wrote."""
    fields: dict[str, Any] = {}
    sizes: dict[str, int] = {}
    with open_variables(path) as variables:
        version = check_version(path, variables)
        if missing := [key for key in _REQUIRED if key not in variables]:
            raise InputError(f"{missing[0]} is missing from {path}: give a file that estimate wrote")
        for key, (field, axes) in _KEYS.items():
            if key in variables:
                axes += "P" if key == "H_hat" and (version == 2 or len(variables[key].shape) == 4) else ""
                values = _arranged(variables[key], axes)
                if values.ndim != len(axes) or values.shape != tuple(map(sizes.setdefault, axes, values.shape)):
                    raise InputError(
                        f"{key} in {path} has shape {list(variables[key].shape)}, which is not [{', '.join(axes)}]: "
                        "give a file that estimate wrote"
                    )
                tensor = (complex_tensor if key in _COMPLEX else numeric_tensor)(key, values)
                fields[field] = tensor != 0 if key in _LOGICAL else tensor
    return Estimate(**fields)


def placed(part: Estimate, frames: Tensor, count: int, whole: Estimate | None = None) -> Estimate:
    """``whole``, with ``part`` written into some ``frames`` of its ``count``. By default the others are zero."""
    arrays = {}
    for field, axes in _KEYS.values():
        if "F" in axes and (values := getattr(part, field)) is not None:
            earlier = getattr(whole, field, None)
            arrays[field] = values.new_zeros(count, *values.shape[1:]) if earlier is None else earlier
            arrays[field][frames] = values
    return replace(whole or part, **arrays)


def of_all_frames(result: Estimate, capture: Capture) -> Estimate:
    """The ``result`` on ``capture.recorded()``, with zeros for the lost frames and the capture's own faults."""
    result = result if capture.lost is None else placed(result, ~capture.lost, capture.frames)
    return replace(result, notes=(*capture.faults, *result.notes), faults=(*capture.faults, *result.faults))


def _arranged(variable: Variable, axes: str) -> np.ndarray:
    values = variable.read()
    if len(axes) == 1:
        return values.ravel()
    if not (variable.from_matlab and "F" in axes):
        return values
    # MATLAB drops last axes of length 1.
    return np.moveaxis(values.reshape(values.shape + (1,) * (len(axes) - values.ndim)), -1, 0)
