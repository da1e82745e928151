"""The models that an experiment trains before it compares them. Each is trained once, however many shards there are."""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from hydra import compose

from unfolded_mm.cli.config import check_keys, run_folder
from unfolded_mm.cli.train import replacing, training_of
from unfolded_mm.errors import InputError
from unfolded_mm.evaluation.labels import safe_name
from unfolded_mm.evaluation.recipes import OWN_PARTS, Recipe, model_recipe
from unfolded_mm.io.lock import FolderInUse, locked


def train_models(trained: Mapping[str, Any], folder: Path, multirun: bool, lock: bool = True) -> dict[str, Recipe]:
    """Train or resume each of ``trained``, a label and its overrides of train.yaml, and return its recipe."""
    work = {}
    for label, entry in trained.items():
        overrides = list(_flattened(entry))
        check_keys(composed := compose("train", replacing(overrides)), "train")
        work[label] = composed, overrides, _place(label, overrides, folder, multirun)
        training_of(*work[label])  # a mistake in the last should not wait for the others to be trained
    recipes: dict[str, Recipe] = {}
    # Shards first take the models that no other is training, and then wait for the rest.
    for wait in (False, True):
        for label, (config, overrides, place) in work.items():
            if label not in recipes:
                with suppress(FolderInUse), locked(place, wait=wait) if lock else nullcontext():
                    if not (training := training_of(config, overrides, place)).finished:
                        print(f"Training {label}", file=sys.stderr)
                        training.run()
                    recipes[label] = model_recipe(training.weights, *map(config.get, OWN_PARTS))
    return {label: recipes[label] for label in work}


def _place(label: str, overrides: list[str], folder: Path, multirun: bool) -> Path:
    # A model that is in the job's own folder, as all are in a single run, stays there.
    if (own := run_folder() / "trained" / safe_name(label)).exists() or not multirun:
        return own
    # The jobs of a multirun may differ in how they train a model.
    digest = hashlib.sha256(repr(overrides).encode()).hexdigest()[:8]
    return folder / "trained" / f"{safe_name(label)}-{digest}"


def _flattened(overrides: Any) -> Iterator[str]:
    if not isinstance(overrides, list):
        raise InputError(f"an entry of trained is {overrides!r}: give a list of overrides")
    for item in overrides:
        yield from _flattened(item) if isinstance(item, list) else [str(item)]
