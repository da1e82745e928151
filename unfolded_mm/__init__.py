"""Activity detection and channel estimation for massive MIMO with low-resolution ADCs.

Names are imported on first use, so that ``unfolded-mm --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unfolded_mm import moved  # noqa: F401

if TYPE_CHECKING:
    from unfolded_mm.api import estimate
    from unfolded_mm.errors import EstimationWarning, InputError
    from unfolded_mm.estimators.base import Estimate, Estimator
    from unfolded_mm.estimators.baselines.learned import LAMP, LISTA
    from unfolded_mm.estimators.layer import MMLayer
    from unfolded_mm.estimators.priors.covariance import CovariancePrior
    from unfolded_mm.estimators.score import score
    from unfolded_mm.estimators.unfolded.network import UnfoldedMM
    from unfolded_mm.io.captures import load_capture, save_capture
    from unfolded_mm.io.results import load_estimate, save_estimate
    from unfolded_mm.io.weights import save_weights
    from unfolded_mm.plot import plot_estimate
    from unfolded_mm.registry import build_estimator
    from unfolded_mm.simulation.frames import simulate
    from unfolded_mm.simulation.ranges import Ranges
    from unfolded_mm.simulation.scenario import Scenario
    from unfolded_mm.system.capture import Capture
    from unfolded_mm.system.quantiser import Quantiser
    from unfolded_mm.training.fit import train

__version__ = "0.1.0"

__all__ = [
    "LAMP",
    "LISTA",
    "Capture",
    "CovariancePrior",
    "Estimate",
    "EstimationWarning",
    "Estimator",
    "InputError",
    "MMLayer",
    "Quantiser",
    "Ranges",
    "Scenario",
    "UnfoldedMM",
    "build_estimator",
    "estimate",
    "load_capture",
    "load_estimate",
    "plot_estimate",
    "save_capture",
    "save_estimate",
    "save_weights",
    "score",
    "simulate",
    "train",
]

_EXPORTS = {
    "api": ("estimate",),
    "errors": ("EstimationWarning", "InputError"),
    "estimators.base": ("Estimate", "Estimator"),
    "estimators.baselines.learned": ("LAMP", "LISTA"),
    "estimators.layer": ("MMLayer",),
    "estimators.priors.covariance": ("CovariancePrior",),
    "estimators.score": ("score",),
    "estimators.unfolded.network": ("UnfoldedMM",),
    "io.captures": ("load_capture", "save_capture"),
    "io.results": ("load_estimate", "save_estimate"),
    "io.weights": ("save_weights",),
    "plot": ("plot_estimate",),
    "registry": ("build_estimator",),
    "simulation.frames": ("simulate",),
    "simulation.ranges": ("Ranges",),
    "simulation.scenario": ("Scenario",),
    "system.capture": ("Capture",),
    "system.quantiser": ("Quantiser",),
    "training.fit": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
