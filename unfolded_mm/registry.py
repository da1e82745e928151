"""Estimators by name. A new estimator is one line in ``ESTIMATORS``."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import nn

from unfolded_mm.errors import EstimationWarning, InputError, check_flag
from unfolded_mm.estimators.baselines.amp import AMP
from unfolded_mm.estimators.baselines.angular_gamp import AngularGAMP
from unfolded_mm.estimators.baselines.covariance import Covariance
from unfolded_mm.estimators.baselines.genie import Genie
from unfolded_mm.estimators.baselines.gturbo import GTurbo
from unfolded_mm.estimators.baselines.hygamp import HyGAMP
from unfolded_mm.estimators.baselines.oracle import Oracle
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.mm_paper import PaperMM
from unfolded_mm.estimators.unfolded.guarded import TOLERANCE, Guarded
from unfolded_mm.io.weights import load_weights, shipped_weights, training_record
from unfolded_mm.settings import build


def _trained(
    name: str,
    /,
    *,
    weights: str | Path | None = None,
    compile: bool = False,
    shortcuts: bool | None = None,
    tolerance: float | None = None,
    fused: bool = True,
    general: bool | None = None,
) -> Guarded:
    check_flag("compile", compile)
    path = shipped_weights(name) if weights is None else Path(str(weights))
    network, ranges = load_weights(path)
    if shortcuts is None:
        shortcuts = tolerance is not None or bool((training_record(path) or {}).get("early"))
    if tolerance is not None and not (shortcuts and network.architecture.message_passing):
        raise InputError("tolerance has no effect, because only unfolded_plus with shortcuts stops early: leave it out")
    if network.architecture.name != name:
        message = f"{weights} holds an {network.architecture.name} model, which is used in place of {name}"
        warnings.warn(message, EstimationWarning, stacklevel=2)
    if general is not None:
        network.architecture = replace(network.architecture, general=general)
    network.layer.compiled = compile
    return Guarded(network, ranges, shortcuts, TOLERANCE if tolerance is None else tolerance, fused)


ESTIMATORS: dict[str, Callable[..., nn.Module]] = {
    "mm_paper": PaperMM,
    "mm": MM,
    "unfolded": partial(_trained, "unfolded"),
    "unfolded_plus": partial(_trained, "unfolded_plus"),
    "amp": AMP,
    "hygamp": HyGAMP,
    "angular_gamp": AngularGAMP,
    "gturbo": GTurbo,
    "covariance": Covariance,
    "oracle": Oracle,
    "genie": Genie,
}


def default_name(weights: str | Path | None = None) -> str:
    """The estimator to use when none is named: the one that ``weights`` holds, or else ``unfolded_plus``."""
    return "unfolded_plus" if weights is None else load_weights(str(weights)).network.architecture.name


def build_estimator(name: str, **settings: Any) -> nn.Module:
    """The estimator ``name`` as a module from a ``Capture`` to an ``Estimate``.

    Args:
        name: a key of ``ESTIMATORS``, or ``package.module.Class`` for an estimator of your own.
        settings: its keys, such as ``iterations`` or ``weights``.
    """
    estimator = build(ESTIMATORS.get(name) or _imported(name), settings, name)
    if not isinstance(estimator, nn.Module):
        raise InputError(f"estimator {name} is not a torch.nn.Module: derive it from unfolded_mm.Estimator")
    return estimator


def _imported(name: str) -> Any:
    module, _, attribute = str(name).rpartition(".")
    if not module or module.startswith("."):
        raise InputError(f"estimator {name!r} is unknown: choose among {', '.join(ESTIMATORS)}, or give module.Class")
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"estimator {name} cannot be imported ({error}): check its name and PYTHONPATH") from error
