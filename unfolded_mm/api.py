"""``estimate``: from a capture to detected devices and their channels."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded_mm.adaptation.blocks import Adapted, adapted, kinds_of
from unfolded_mm.adaptation.runner import Runner
from unfolded_mm.adaptation.search import suits_site
from unfolded_mm.checking.ambiguity import ambiguity_notes
from unfolded_mm.checking.diagnose import diagnose
from unfolded_mm.checking.measure import Measurement
from unfolded_mm.errors import InputError, check_flag, within_memory
from unfolded_mm.estimators import base
from unfolded_mm.estimators.base import Estimate, Estimator, declares, warn_of
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.estimators.precision import in_precision, working_dtype
from unfolded_mm.estimators.remember import remembered
from unfolded_mm.io.results import load_estimate, of_all_frames
from unfolded_mm.registry import build_estimator, default_name
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.geometry import half_wavelength
from unfolded_mm.system.site import Site

OF_RECEIVER = ("antenna_gains", "dc_offset", "antenna_delays", "covariance_factors", "site_covariance")


def estimate(
    capture: Capture,
    estimator: str | nn.Module | None = None,
    *,
    weights: str | Path | None = None,
    device: str | torch.device | None = None,
    adapt: str | Sequence[str] | bool | None = None,
    receiver: Estimate | str | Path | None = None,
    strict: bool = False,
    check: bool = True,
    precision: str = "auto",
    progress: Callable[[int], object] | None = None,
    remember: bool = False,
    **settings: Any,
) -> Estimate:
    """Detect the active devices in each frame of ``capture`` and estimate their channels, without gradients.

    Whatever had to be assumed is raised as an ``EstimationWarning`` and kept in the result's ``notes``. So is
    each impairment that was corrected, and each fault that a check of the result against the data finds.

    Args:
        estimator: a name (``unfolded_plus`` by default), or a module such as ``build_estimator`` returns.
        weights: a trained model to use in place of the shipped one.
        device: where to compute and leave the result. By default, where the capture is.
        adapt: the impairments to look for, and to correct if the data show them: ``auto`` (all), ``off``, or some of
            ``gains,dc,frequency,power,interference,site,timing``. The default is ``auto``, but ``off`` for
            ``mm_paper``.
        receiver: an earlier result from the same receiver, or its file, whose gains, DC offsets, antenna delays,
            site and ``covariance_factors`` are used.
        strict: raise an ``InputError`` in place of a result that has faults.
        check: whether to check the fit at all.
        precision: of the computation: ``single``, ``double``, or ``auto`` for single wherever that loses nothing.
            ``mm_paper``, the references and your own estimators follow the capture. So does the result.
        progress: called with the number of frames that have just been finished.
        remember: learn the devices' covariances from this capture, on top of any that were given, and return them as
            ``covariance_factors``. Row n of D must be the same device in every frame.
        settings: the estimator's keys, such as ``iterations=100``.
    """
    if not isinstance(capture, Capture):
        raise InputError(
            f"capture is a {type(capture).__name__}: give a Capture, as load_capture or Capture(...) makes"
        )
    check_flag("strict", strict)
    check_flag("check", check)
    check_flag("remember", remember)
    if strict and not check:
        raise InputError("strict needs the check of fit: leave check or strict out")
    if weights is not None:
        settings["weights"] = weights
    if not isinstance(estimator, nn.Module):
        estimator = build_estimator(estimator or default_name(weights), **settings)
    elif settings:
        raise InputError(
            f"{next(iter(settings))} cannot be set on an estimator that is built: give it to build_estimator"
        )

    estimator = estimator if isinstance(estimator, Estimator) else _Foreign(estimator)
    adapt, takes_site = declares(estimator, "adapts") if adapt is None else adapt, declares(estimator, "takes_site")
    kinds = kinds_of(adapt, capture.band is not None, takes_site)

    given, dtype = capture, capture.R.dtype
    capture = visible_to(estimator, capture.recorded())
    device = checked_device(capture.R.device if device is None else device)
    if base.all_built_in(estimator) and any(weight.device != device for weight in estimator.parameters()):
        estimator = copy.deepcopy(estimator).to(device)  # once, and the caller's module stays where it is
    # Inference mode saves a fifth of a single frame's time.
    with (
        torch.inference_mode() if base.all_built_in(estimator) else torch.no_grad(),
        base.running(estimator, device),
        within_memory(repr(capture)),
    ):
        reused, notes = ({}, ()) if receiver is None else receiver_of(receiver, capture)
        capture = capture.updated(**{name: value for name, value in reused.items() if name in OF_RECEIVER[:-1]})
        if "site_covariance" in reused and takes_site:
            capture = capture.updated(site=Site.of(reused["site_covariance"]))
        standard = base.standard(estimator, capture.to(device, working_dtype(precision, capture, estimator)))
        guessed, capture = capture.guessed, calibrate(standard.capture.updated(excerpt=True))
        runner = Runner(estimator, capture, partial(build_estimator, default_name(), fused=False))
        if capture.site is not None and "site" in kinds and not suits_site(runner):
            source = "the weights" if reused.pop("site_covariance", None) is None else "the receiver"
            runner = replace(runner, given=capture.updated(site=None))
            notes += (f"the site of {source} does not fit these channels, so it is left out",)
        unused = (base.built_in(estimator) and not takes_site) or runner.given.site is not None
        if unused and capture.covariance_factors is not None:
            notes += ("covariance_factors is not used: only unfolded_plus uses it, and only without a site",)
        warn_of(notes := (*notes, *capture.notes))
        result = _reported(found := adapted(runner, kinds, guessed, check, progress), estimator, guessed, check)
        factors = remembered(found.model.applied(capture), result) if remember else capture.covariance_factors
        result = standard.restored(replace(result, covariance_factors=factors))
    result = of_all_frames(result, given)
    warn_of(note for note in result.notes if not (strict and note in result.faults))
    if strict and result.faults:
        raise InputError("; and ".join(result.faults))
    if factors is not None:
        reused |= {"covariance_factors": result.covariance_factors, "antenna_positions": _positions(given)}
    return in_precision(replace(result, notes=(*notes, *result.notes), **reused), dtype)


class _Foreign(Estimator):
    """Any module from a ``Capture`` to an ``Estimate``, as an ``Estimator``."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        vars(self).update(name=type(module).__name__, needs=getattr(module, "needs", ()))

    def forward(self, capture: Capture) -> Estimate:
        return self.module(capture)


def visible_to(estimator: nn.Module, capture: Capture) -> Capture:
    """``capture`` with only the ground truth that ``estimator`` declares in its ``needs``."""
    return capture.without_truth().updated(**{name: getattr(capture, name) for name in getattr(estimator, "needs", ())})


def checked_device(device: str | torch.device) -> torch.device:
    try:
        probe = torch.zeros((), dtype=torch.float64, device=device)
        probe.item()  # which a device that holds no values refuses
        return probe.device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).strip().splitlines()[0][:100]
        raise InputError(f"device {device} cannot be used ({cause}): choose another, such as cpu") from error


def receiver_of(earlier: Estimate | str | Path, capture: Capture) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The antenna gains, DC offsets, antenna delays, site and covariances of an ``earlier`` result, and notes."""
    source = "receiver" if isinstance(earlier, Estimate) else f"receiver {earlier}"
    result = earlier if isinstance(earlier, Estimate) else load_estimate(earlier)
    if result.channels.shape[1] != capture.antennas:
        raise InputError(
            f"{source} is for {result.channels.shape[1]} antennas, and the capture has {capture.antennas}: "
            "give a result from the same receiver"
        )
    found = {name: value for name in OF_RECEIVER if (value := getattr(result, name)) is not None}
    capture.checked_factors(result.covariance_factors, f"covariance_factors of {source}")
    if (positions := result.antenna_positions) is not None and not positions.cpu().double().allclose(
        _positions(capture), atol=1e-2
    ):
        raise InputError(f"{source} remembers its devices on another array: state the same array, or remember anew")
    if capture.band is None:
        found.pop("antenna_delays", None)  # which the gains hold on one subcarrier
    if both := [name for name in found if getattr(capture, name, None) is not None]:
        raise InputError(f"{both[0]} is both in the capture and in {source}: leave one out, as with --map {both[0]}=")
    notes = () if found else (f"{source} holds no antenna gains or DC offsets to reuse",)
    return {
        name: value.to(capture.R if value.is_complex() else capture.noise_var) for name, value in found.items()
    }, notes


def _positions(capture: Capture) -> torch.Tensor:
    return torch.from_numpy((capture.geometry or half_wavelength(capture.array)).positions)


def _reported(found: Adapted, estimator: Estimator, guessed: frozenset[str], check: bool) -> Estimate:
    """The result of the search with its notes, and with its ``fit`` and ``faults`` if it is to be checked."""
    capture, model, result, powers = found
    notes, corrections = [*result.notes, *_remarks(estimator, capture, result)], model.notes(capture, result)
    if powers is not None:
        corrected = model.only(lambda each: not each.covers).applied(capture)
        measurement = Measurement.of(capture, result, powers, any(each.covers for each in model))
        verdict = diagnose(corrected, result, measurement, base.title(estimator), guessed, stated=capture)
        if verdict.misread:  # which any correction can only have imitated
            corrections = []
        elif verdict.faults and measurement.symptoms & {"residual", "crowd", "covered"}:
            corrections = [each.replace("found and corrected", "could not fully correct") for each in corrections]
        notes += ambiguity_notes(capture)
        result = replace(result, fit=measurement.fit, faults=verdict.faults)
    return replace(result, notes=(*dict.fromkeys(notes), *corrections, *result.faults))


def _remarks(module: nn.Module, capture: Capture, result: Estimate) -> list[str]:
    """An estimator inside a user's own has its say too."""
    own = list(type(module).remarks(module, capture, result)) if isinstance(module, Estimator) else []
    inner = () if isinstance(module, Estimator) and base.all_built_in(module) else module.children()
    return own + [note for part in inner for note in _remarks(part, capture, result)]
