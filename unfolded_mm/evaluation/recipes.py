"""The estimators that a configuration asks for, each as a recipe: its name, under "estimator", and its settings."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from unfolded_mm.errors import InputError
from unfolded_mm.evaluation.labels import safe_name
from unfolded_mm.evaluation.plan import mapping
from unfolded_mm.io.overrides import Given
from unfolded_mm.io.weights import WeightFile, shipped_weights
from unfolded_mm.registry import ESTIMATORS, default_name
from unfolded_mm.training.same_grid import same_grid

Recipe = dict[str, Any]
# The keys that name a class of the user's.
OWN_PARTS = ("network", "prior")


def recipes_of(config: Mapping[str, Any], given: Given, tuning: Mapping[str, Any]) -> dict[str, Recipe]:
    """Each label's recipe, in the order of the table. ``tuning`` holds a point's swept settings, as ``label.key``."""
    labels, settings, trained = config["estimators"], _settings(config, tuning), mapping(config, "trained")
    labels = [labels] if isinstance(labels, str) else labels
    if not isinstance(labels, list) or not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(f"estimators is {labels!r}: give a list of names, such as [mm,unfolded]")
    models = _own_models(config, labels, {*ESTIMATORS, *labels, *trained})
    kinds = {label: recipe["estimator"] for label, recipe in models.items()}
    shipped = [kind for kind in kinds.values() if kind in ESTIMATORS]
    rivals = _rivals(models.values())
    recipes = {label: rivals.get(label, {"estimator": label}) for label in labels + shipped if label not in trained}
    recipes |= models
    for label, own in settings.items():
        if label in trained:
            raise InputError(f"settings.{label} and trained.{label} have the same name: rename one")
        known = label in recipes or "estimator" in own
        # A preset's tuned=true gives way to values that are given by hand, and to leaving its estimator out.
        from_preset = not given.layers or given.rank(f"settings.{label}.tuned") < len(given.layers)
        if "tuned" in own and from_preset and (own.keys() & {"epsilon", "a", "b"} or not known):
            del own["tuned"]
            if not own:
                continue
        if not known:
            raise InputError(f"settings.{label} belongs to none of estimators: add it there")
        if "weights" in own and label in models:
            raise InputError(f"weights and settings.{label}.weights are both for {label}: leave one out")
        recipes[label] = recipes.get(label, {}) | own
    # A model follows the shipped one of its kind, and is run as that is, unless it has settings of its own.
    order = [*labels, *kinds.values(), *settings]
    return {
        label: recipes.get(kinds.get(label, label), {}) | recipes[label]
        for label in sorted(recipes, key=lambda label: order.index(kinds.get(label, label)))
    }


def model_recipe(weights: Path | None, network: str | None, prior: str | None) -> Recipe:
    """Of a user's model. Its classes are those that the caller names, since a file may cause no import."""
    recipe = {"estimator": network or default_name(weights), "weights": weights, "prior": prior}
    return {key: str(value) for key, value in recipe.items() if value}


def _settings(config: Mapping[str, Any], tuning: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """``settings``, with the swept ones."""
    written = mapping(config, "settings")
    settings = {label: mapping(written, label, "settings.") for label in written}
    for swept, value in tuning.items():
        label, _, key = swept.rpartition(".")
        if key in settings.setdefault(label, {}):
            raise InputError(f"settings.{swept} and sweep.{swept} are both set: leave one out")
        settings[label][key] = value
    return settings


def _own_models(config: Mapping[str, Any], listed: list[str], taken: Collection[str]) -> dict[str, Recipe]:
    """The recipes for ``weights``: a file, a list of files, or names and their files."""
    weights, classes = config["weights"], [config.get(part) for part in OWN_PARTS]
    if weights is None:
        return {str(classes[0] or classes[1]): model_recipe(None, *classes)} if any(classes) else {}
    recipes: dict[str, Recipe] = {}
    named = isinstance(weights, Mapping)
    for entry in weights if named or isinstance(weights, list) else [weights]:
        file = WeightFile(str(weights[entry] if named else entry))
        network, prior = (_among([*classes, *listed], getattr(file, part)) for part in OWN_PARTS)
        recipe = model_recipe(file.path, network, prior)
        if named and entry in taken:
            raise InputError(f"weights.{entry} has the name of another estimator: rename it")
        kind, number = recipe["estimator"], 1
        # A kind with no shipped weights gives its own name to its first model.
        label = wanted = str(entry) if named else _name(kind, file.path) if kind in {*ESTIMATORS, *recipes} else kind
        while label in recipes or (label in taken and label != kind):
            label = f"{wanted}-{(number := number + 1)}"
        recipes[label] = recipe
    for name in filter(None, classes):
        if not any(name in recipe.values() for recipe in recipes.values()):
            raise InputError(f"no file of weights was trained with {name}: give one that was, or leave either out")
    return recipes


def _among(names: list[Any], saved: str) -> str | None:
    """The one of the caller's dotted ``names`` that has the class ``saved``, whatever its module."""
    return next((name for name in names if str(name).endswith(f".{saved.rpartition('.')[2]}")), None)


def _name(kind: str, path: Path) -> str:
    """Of the kind and the run."""
    run = path.resolve().parent
    stem = run.name if path.stem == "model" else path.stem
    stem = f"{run.parent.name}-{stem}" if run.name == "checkpoints" else stem
    return safe_name(f"{kind}-{stem}").replace(".", "_")


def _rivals(models: Collection[Recipe]) -> dict[str, Recipe]:
    """``mm`` on the grid of ``unfolded``: of the last of ``models`` that is one, or else of the shipped one."""
    files = [shipped_weights("unfolded"), *(model["weights"] for model in models if model["estimator"] == "unfolded")]
    architecture = WeightFile(files[-1]).architecture
    assert architecture is not None
    return {label: {"estimator": "mm", **own} for label, own in same_grid(architecture).items()}
