"""The estimators that a configuration asks for, each as a recipe: a registered name and its settings."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from unfolded_mm.errors import InputError
from unfolded_mm.evaluation.labels import safe_name
from unfolded_mm.evaluation.plan import mapping
from unfolded_mm.io.overrides import Given
from unfolded_mm.registry import ESTIMATORS, default_name


def recipes_of(
    config: Mapping[str, Any], given: Given, axes: list[str]
) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
    """Each label's registered name, under "estimator", and settings; and the kind of each model of ``weights``."""
    labels, settings = config["estimators"], mapping(config, "settings")
    labels = [labels] if isinstance(labels, str) else labels
    if not isinstance(labels, list) or not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(f"estimators is {labels!r}: give a list of names, such as [mm,unfolded]")
    trained = mapping(config, "trained")
    if both := [label for label in settings if label in trained]:
        raise InputError(f"settings.{both[0]} and trained.{both[0]} have the same name: rename one")
    recipes = {label: {"estimator": label} for label in labels if label not in trained}
    own_models = _own_models(config["weights"], {*ESTIMATORS, *labels, *trained})
    for label, recipe in own_models.items():
        if (kind := recipe["estimator"]) not in trained:
            recipes.setdefault(kind, {"estimator": kind})
        recipes = _after(recipes, kind, label, recipe)
    for label, own in _in_force(settings, recipes, given, axes).items():
        if not isinstance(own, Mapping) or (label not in recipes and "estimator" not in own):
            raise InputError(
                f"settings.{label} belongs to none of estimators: add it there, and give it keys and values"
            )
        if "weights" in own and "weights" in recipes.get(label, {}):
            raise InputError(f"weights and settings.{label}.weights are both for {label}: leave one out")
        recipes[label] = recipes.get(label, {}) | dict(own)
    # A model is run as the shipped one of its kind is, unless it has settings of its own.
    kinds = {label: own["estimator"] for label, own in own_models.items()}
    return recipes | {label: recipes.get(kind, {}) | recipes[label] for label, kind in kinds.items()}, kinds


def _own_models(weights: Any, taken: Collection[str]) -> dict[str, dict[str, Any]]:
    """The recipes for a file, a list of files, or names and their files. A name is by default the kind and the run."""
    files = [] if weights is None else weights if isinstance(weights, list | Mapping) else [weights]
    recipes: dict[str, dict[str, Any]] = {}
    for entry in files:
        path = Path(str(files[entry] if isinstance(files, Mapping) else entry))
        kind, run = default_name(path), path.resolve().parent
        stem = run.name if path.stem == "model" else path.stem
        stem = f"{run.parent.name}-{stem}" if run.name == "checkpoints" else stem
        label = wanted = str(entry) if isinstance(files, Mapping) else f"{kind}-{safe_name(stem).replace('.', '_')}"
        if isinstance(files, Mapping) and label in taken:
            raise InputError(f"weights.{label} has the name of another estimator: rename it")
        number = 1
        while label in recipes or label in taken:
            label = f"{wanted}-{(number := number + 1)}"
        recipes[label] = {"estimator": kind, "weights": str(path)}
    return recipes


def _after(recipes: dict[str, Any], kind: str, label: str, recipe: dict[str, Any]) -> dict[str, Any]:
    """``recipes`` with one more, after the last of its ``kind``."""
    entries = list(recipes.items())
    place = max((place for place, (_, own) in enumerate(entries, 1) if own["estimator"] == kind), default=len(entries))
    return dict([*entries[:place], (label, recipe), *entries[place:]])


def _in_force(settings: dict[str, Any], labels: Collection[str], given: Given, axes: list[str]) -> dict[str, Any]:
    """``settings`` without a preset's ``tuned``, where that estimator is left out or is given its values by hand."""
    kept = {}
    for label, own in settings.items():
        typed = bool(given.layers) and given.rank(f"settings.{label}.tuned") == len(given.layers)
        if isinstance(own, Mapping) and "tuned" in own and not typed:
            by_hand = any(key in own or f"{label}.{key}" in axes for key in ("epsilon", "a", "b"))
            if by_hand or (label not in labels and "estimator" not in own):
                own = {key: value for key, value in own.items() if key != "tuned"}
                if not own:
                    continue
        kept[label] = own
    return kept
