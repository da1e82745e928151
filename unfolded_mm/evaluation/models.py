"""An estimator built from its recipe, with all that tells it from one that ran before under the same label."""

import hashlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded_mm.evaluation.records import SHIPPED
from unfolded_mm.io.weights import shipped_weights
from unfolded_mm.registry import build_estimator


class Model:
    """One row of the table.

    Attributes:
        estimator: the module.
        weights: its file, "shipped", or nothing if it is not trained.
        fingerprint: the recipe, with a digest of its weights, be they the shipped ones, and of the user's own code.
    """

    def __init__(self, recipe: Mapping[str, Any]) -> None:
        settings = dict(recipe)
        name = settings.pop("estimator")
        self.estimator = build_estimator(name, **settings).eval()
        self.weights, self.fingerprint = str(recipe.get("weights") or ""), fingerprint(recipe)
        if not self.weights and "prior" not in recipe and (path := shipped_weights(name)).is_file():
            self.weights, self.fingerprint[SHIPPED] = SHIPPED, content(str(path))
        homes = {kind.__module__ for part in self.estimator.modules() for kind in type(part).__mro__}
        for home in {*homes, name.rpartition(".")[0]}:
            source = getattr(sys.modules.get(home), "__file__", None)
            if source and not home.startswith(("unfolded_mm.", "torch.")):
                self.fingerprint[f"{home}.path"] = content(source)


def fingerprint(settings: Mapping[str, Any]) -> dict[str, Any]:
    """``settings`` with files standing for their contents, so that a changed file is not taken for the old one."""
    return {key: content(value) if key in ("weights", "path") else value for key, value in settings.items()}


def content(value: Any) -> Any:
    """The digest of the file that ``value`` names, if it names one, and else ``value``."""
    if not (isinstance(value, str) and Path(value).is_file()):
        return value
    with Path(value).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
