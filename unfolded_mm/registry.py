"""Estimators by name. A new estimator is one line in ``ESTIMATORS``."""

import inspect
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
from unfolded_mm.estimators.baselines.learned import LAMP, LISTA
from unfolded_mm.estimators.baselines.nomp import NompPrior
from unfolded_mm.estimators.baselines.oracle import Oracle
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.mm_paper import PaperMM
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.weights import ANY_RANGES, WeightFile, class_name, shipped_weights
from unfolded_mm.settings import build


def _trained(
    name: str,
    /,
    *,
    weights: str | Path | None = None,
    prior: str | nn.Module | None = None,
    compile: bool = False,
    shortcuts: bool | None = None,
    tolerance: float | None = None,
    fused: bool = True,
    general: bool | None = None,
    covariance_layers: int | None = None,
) -> Guarded:
    check_flag("compile", compile)
    if weights is None and prior is not None:
        network, ranges, early = UnfoldedMM(prior=own_module("prior", prior)), ANY_RANGES, False
    else:
        file = WeightFile(shipped_weights(name) if weights is None else str(weights))
        network = file.stack(None if prior is None else own_module("prior", prior))
        ranges, early = file.ranges, bool(file.training.get("early"))
    if shortcuts is None:
        shortcuts = tolerance is not None or early
    if tolerance is not None and not (shortcuts and network.architecture.message_passing):
        raise InputError("tolerance has no effect, because only unfolded_plus with shortcuts stops early: leave it out")
    if weights is not None and network.architecture.name != name:
        message = f"{weights} holds an {network.architecture.name} model, which is used in place of {name}"
        warnings.warn(message, EstimationWarning, stacklevel=2)
    switches: dict[str, Any] = {"general": general, "covariance_layers": covariance_layers}
    network.architecture = replace(network.architecture, **{k: v for k, v in switches.items() if v is not None})
    network.layer.compiled = compile
    return Guarded(network, ranges, shortcuts, tolerance, fused)


def _nomp(paths: int = 24, false_alarm: float = 0.02) -> Guarded:
    return Guarded(UnfoldedMM(prior=NompPrior(paths, false_alarm)), ANY_RANGES)


ESTIMATORS: dict[str, Callable[..., nn.Module]] = {
    "mm_paper": PaperMM,
    "mm": MM,
    "unfolded": partial(_trained, "unfolded"),
    "unfolded_plus": partial(_trained, "unfolded_plus"),
    "amp": AMP,
    "hygamp": HyGAMP,
    "angular_gamp": AngularGAMP,
    "nomp": _nomp,
    "gturbo": GTurbo,
    "covariance": Covariance,
    "oracle": Oracle,
    "genie": Genie,
}
# These have no shipped weights, because their matrices belong to one set of pilots.
RIVALS: dict[str, type[nn.Module]] = {"lista": LISTA, "lamp": LAMP}


def default_name(weights: str | Path | None = None) -> str:
    """The estimator to use when none is named: the one that ``weights`` holds, or else ``unfolded_plus``."""
    if weights is None:
        return "unfolded_plus"
    file = WeightFile(str(weights))
    if file.architecture is not None:
        return file.architecture.name
    for name, kind in RIVALS.items():
        if file.network == class_name(kind):
            return name
    raise InputError(f"weights {weights} is for the estimator {file.network}: name that as the estimator too")


def build_estimator(name: str, **settings: Any) -> nn.Module:
    """The estimator ``name`` as a module from a ``Capture`` to an ``Estimate``.

    Args:
        name: a key of ``ESTIMATORS`` or ``RIVALS``, or ``package.module.Class`` for an estimator of your own.
        settings: its keys, such as ``iterations``. ``weights`` is a file from ``train`` or ``save_weights``. The
            unfolded stacks take a ``prior`` of your own, as a module or as ``package.module.Class``.
    """
    if name in ESTIMATORS:
        return build(ESTIMATORS[name], settings, name)
    if name in RIVALS:
        if settings.get("weights") is None:
            raise InputError(f"{name} has no weights for your pilots: train it with model={name}, and give its weights")
        name = class_name(RIVALS[name])
    if "." not in str(name):
        known = ", ".join((*ESTIMATORS, *RIVALS))
        raise InputError(f"estimator {name!r} is unknown: choose among {known}, or give module.Class")
    kind = imported("estimator", name)
    file = _own_weights(kind, settings)
    if "prior" in settings and isinstance(kind, type) and issubclass(kind, UnfoldedMM):
        settings["prior"] = own_module("prior", settings["prior"])
    estimator = own_module("estimator", name, **settings)
    return estimator if file is None else file.load_into(estimator).eval()


def _own_weights(kind: Callable[..., Any], settings: dict[str, Any]) -> WeightFile | None:
    """Take the ``weights`` out of ``settings``, unless the constructor reads them or hands them on to a stack."""
    parameters = inspect.signature(kind).parameters
    if settings.get("weights") is None or "weights" in parameters:
        return None
    file = WeightFile(str(settings["weights"]))
    if not file.network and any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
        return None
    del settings["weights"]
    return file


def own_module(what: str, source: str | nn.Module, /, **settings: Any) -> nn.Module:
    """``source`` if it is a module, and else the one that the class of that dotted name builds."""
    module = build(imported(what, source), settings, source) if isinstance(source, str) else source
    if not isinstance(module, nn.Module):
        raise InputError(f"{what} {source} is not a torch.nn.Module: give an instance of one, or its module.Class")
    return module


def imported(what: str, name: str) -> Callable[..., Any]:
    """The class or function ``package.module.name``. An error inside that module keeps its traceback."""
    module, _, attribute = str(name).rpartition(".")
    refusal = f"{what} {name} cannot be imported"
    if not module or module.startswith("."):
        raise InputError(f"{refusal}: give its module too, as in mine.{attribute}")
    try:
        found = getattr(import_module(module), attribute, None)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise InputError(f"{refusal} ({error}): check its name and PYTHONPATH") from error
    if not callable(found):
        raise InputError(f"{refusal} ({module} has no class or function {attribute}): check its name")
    return found
