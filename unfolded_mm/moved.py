"""The old import path of every module that has moved."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and those that now hold its names.
MOVED = {
    "adaptation.corrections": ("adaptation.model",),
    "adaptation.amplitudes": ("adaptation.hypotheses.gains",),
    "adaptation.gain_tests": ("adaptation.hypotheses.gains",),
    "adaptation.patterns": ("adaptation.hypotheses.gains",),
    "adaptation.sizes": ("adaptation.hypotheses.gains",),
    "adaptation.evidence": ("checking.fit",),
    "adaptation.subarrays": ("adaptation.neighbours",),
    "adaptation.windows": ("adaptation.neighbours",),
    "checking.causes.antenna_gains": ("checking.causes.array",),
    "checking.causes.changes": ("checking.change",),
    "checking.causes.fitted_changes": ("checking.conventions.symbols",),
    "checking.residual": ("checking.fit",),
    "checking.causes.words": ("checking.causes.phrases",),
    "checking.design": ("checking.regression",),
    "checking.evidence": ("checking.examination",),
    "checking.level": ("checking.received_power",),
    "checking.twins": ("checking.pilot_collisions",),
    "estimators.data_term": ("estimators.steps.gradient", "estimators.layer", "estimators.working_set"),
    "estimators.pooling": ("operations.pooling",),
    "estimators.prior": ("estimators.priors.hierarchical",),
    "estimators.priors.dictionary": ("estimators.priors.covariance",),
    "estimators.unfolded.coupling": ("operations.smoothing",),
    "estimators.unfolded.denoiser": ("estimators.priors.learned", "operations.denoising", "operations.denoiser"),
    "estimators.unfolded.direct_wave": ("estimators.priors.direct_wave",),
    "estimators.unfolded.flat": ("estimators.unfolded.guarded",),
    "estimators.unfolded.linear": ("operations.linear",),
    "estimators.unfolded.residual": ("estimators.steps.message_passing", "operations.damping"),
    "estimators.unfolded.shared": ("estimators.priors.wideband",),
    "evaluation.look": ("evaluation.style",),
    "io.given": ("io.overrides",),
    "io.parts": ("io.iq",),
    "simulation.cell": ("simulation.path_loss",),
    "system.arrays": ("system.tensors",),
    "system.frequency": ("system.cfo",),
    "system.grid": ("operations.grid",),
    "system.likelihood": ("operations.likelihood",),
    "training.run": ("training.fit",),
    "training.site": ("training.data",),
}
MOVED |= {
    f"adaptation.{name}": (f"adaptation.hypotheses.{name}",)
    for name in ["antenna_delays", "dc", "frequency", "gains", "interference", "power", "site", "timing"]
}
_PREFIX = f"{__package__}."


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__.removeprefix(_PREFIX)]):
            names: dict[str, Any] = vars(import_module(_PREFIX + home))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


sys.meta_path.append(_OldPaths())
