"""``estimate``: from a capture to detected devices and their channels."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded_mm.checking.diagnose import diagnose
from unfolded_mm.checking.measure import measure
from unfolded_mm.errors import EstimationWarning, InputError, check_flag
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.registry import ESTIMATORS, build_estimator, default_name
from unfolded_mm.system.capture import Capture


def estimate(
    capture: Capture,
    estimator: str | nn.Module | None = None,
    *,
    weights: str | Path | None = None,
    device: str | torch.device | None = None,
    strict: bool = False,
    **settings: Any,
) -> Estimate:
    """Detect the active devices in each frame of ``capture`` and estimate their channels, without gradients.

    Whatever had to be assumed is raised as an ``EstimationWarning`` and kept in the result's ``notes``. So is
    each fault that a check of the result against the data finds, and those are in ``faults`` too.

    Args:
        estimator: a name (``unfolded_plus`` by default), or a module such as ``build_estimator`` returns.
        weights: a trained model to use in place of the shipped one.
        device: where to compute and leave the result. By default, where the capture is.
        strict: raise an ``InputError`` in place of a result that has faults.
        settings: the estimator's keys, such as ``iterations=100``.
    """
    if not isinstance(capture, Capture):
        raise InputError(
            f"capture is a {type(capture).__name__}: give a Capture, as load_capture or Capture(...) makes"
        )
    check_flag("strict", strict)
    if weights is not None:
        settings["weights"] = weights
    if not isinstance(estimator, nn.Module):
        estimator = build_estimator(estimator or default_name(weights), **settings)
    elif settings:
        raise InputError(
            f"{next(iter(settings))} cannot be set on an estimator that is built: give it to build_estimator"
        )

    capture = visible_to(estimator, capture)
    with torch.no_grad():
        if device is not None:
            capture = capture.to(checked_device(device))
        guessed, capture = capture.guessed, calibrate(capture)
        for note in capture.notes:
            warnings.warn(note, EstimationWarning, stacklevel=2)
        result = estimator(capture)
    _check_result(result, capture, type(estimator).__name__)
    result = _with_fit(replace(result, notes=(*capture.notes, *result.notes)), capture, _name(estimator), guessed)
    if strict and result.faults:
        raise InputError("; and ".join(result.faults))
    for fault in result.faults:
        warnings.warn(fault, EstimationWarning, stacklevel=2)
    return result


def visible_to(estimator: nn.Module, capture: Capture) -> Capture:
    """``capture`` with only the ground truth that ``estimator`` declares in its ``needs``."""
    return capture.without_truth().updated(**{name: getattr(capture, name) for name in getattr(estimator, "needs", ())})


def checked_device(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).strip().splitlines()[0][:100]
        raise InputError(f"device {device} cannot be used ({cause}): choose another, such as cpu") from error


def _with_fit(result: Estimate, capture: Capture, name: str, guessed: frozenset[str]) -> Estimate:
    if capture.R.is_meta:
        return replace(result, fit=capture.R.real.new_empty(capture.frames))
    measurement = measure(capture, result)
    faults = diagnose(capture, result, measurement, name, guessed).faults
    return replace(result, fit=measurement.fit, notes=(*result.notes, *faults), faults=(*result.faults, *faults))


def _name(estimator: nn.Module) -> str:
    if isinstance(estimator, Guarded):
        return estimator.network.architecture.name
    return next((name for name, kind in ESTIMATORS.items() if kind is type(estimator)), type(estimator).__name__)


def _check_result(result: Estimate, capture: Capture, name: str) -> None:
    flags = (capture.frames, capture.devices)
    expected = (capture.frames, capture.antennas, capture.devices), flags, flags
    if not isinstance(result, Estimate) or (result.channels.shape, result.active.shape, result.llr.shape) != expected:
        raise InputError(f"{name} must return an Estimate with channels [F, M, N], and active and llr [F, N]")
    if result.active.dtype != torch.bool:
        raise InputError(f"{name} returned active as {result.active.dtype}: return booleans")
    if not result.llr.is_meta and not (result.channels.sum().isfinite() and result.llr.isfinite().all()):
        raise InputError(
            f"{name} gave NaN or infinite values: check that g, noise_var and the thresholds share their units, "
            "and that its settings are not extreme"
        )
