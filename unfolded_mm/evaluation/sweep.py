"""A sweep: the points and estimators that a configuration asks for, each point saved as it ends."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from unfolded_mm.api import checked_device
from unfolded_mm.errors import EstimationWarning, InputError
from unfolded_mm.estimators.base import warn_of
from unfolded_mm.evaluation.identity import identity
from unfolded_mm.evaluation.models import Model, content, fingerprint
from unfolded_mm.evaluation.plan import plan_points
from unfolded_mm.evaluation.point import Budget, run_point
from unfolded_mm.evaluation.recipes import Recipe, recipes_of
from unfolded_mm.evaluation.records import PointRecord, load_point
from unfolded_mm.io.overrides import Given
from unfolded_mm.system.capture import Capture


class Sweep:
    """Making one checks every point and estimator, so that a mistake shows before any work is done.

    Args:
        given: where the settings of ``config`` come from, which decides between those that collide.
        job: this job's number in a multirun.
    """

    def __init__(self, config: Mapping[str, Any], given: Given, job: int = 0) -> None:
        self._config, self._job = config, job
        self._budget = Budget(**{field.name: config[field.name] for field in fields(Budget) if field.name in config})
        if self._budget.max_frames != Budget.max_frames and not self._budget.min_errors:
            raise InputError("max_frames has no effect without min_errors: set that, or give frames in its place")
        checked_device(config["device"])
        self._axes, self._points = plan_points(config, given)
        if isinstance(stored := self._points[0].source, Capture):
            self._budget = replace(self._budget, frames=stored.frames)
        # Points that sweep no estimator's setting, or the same ones, share their models.
        by_tuning = {repr(point.tuning): point for point in self._points}
        self._models = {
            tuning: _built(recipes_of(config, given, point.tuning), point.source) for tuning, point in by_tuning.items()
        }

    def add(self, recipes: Mapping[str, Recipe]) -> None:
        """Compare models that have been trained since."""
        for label, recipe in recipes.items():
            model = Model(recipe)
            model.weights = "trained"  # its path would differ between equal runs
            for models in self._models.values():
                models[label] = model

    def records(self) -> list[PointRecord]:
        """An empty record for each point of every shard."""
        file, records = self._config["channel_file"], []
        shared = asdict(self._budget) | {"channel_file": None if file["path"] is None else fingerprint(file)}
        for index, point in enumerate(self._points):
            models = self._models[repr(point.tuning)]
            definition = {
                "scenario": point.settings,
                "pilots": content(point.settings.get("pilots")),
                "estimators": [[label, model.fingerprint] for label, model in models.items()],
            }
            weights = {label: model.weights for label, model in models.items()}
            records.append(PointRecord(definition | shared, point.label, self._axes, [self._job, index], weights))
        return records

    def run(self, folder: Path) -> list[PointRecord]:
        """Run this shard's points, reusing those that ``folder`` already holds."""
        config, budget = self._config, self._budget
        work = list(zip(self.records(), self._points, strict=True))[config["shard"] :: config["shards"]]
        finished = {identity(saved): saved for saved in map(load_point, folder.glob("points/*.json"))}
        bar = tqdm(total=len(work) * budget.frames, unit="frame", mininterval=1, delay=1)
        with bar, warnings.catch_warnings():
            # Redone frames are counted in the results, so they need no warning for each batch.
            warnings.filterwarnings("ignore", ".* redone with mm", EstimationWarning)
            for record, point in work:
                if saved := finished.get(digest := identity(record)):
                    record.outcomes, record.picture = saved.outcomes, saved.picture
                    bar.update(budget.frames)
                else:
                    estimators = {label: model.estimator for label, model in self._models[repr(point.tuning)].items()}
                    run_point(record, point.source, estimators, budget, config["device"], bar.update)
                    record.save(folder / "points" / f"{digest[:16]}.json")
        return [record for record, _ in work]


def _built(recipes: Mapping[str, Recipe], source: object) -> dict[str, Model]:
    """Less the references, if the frames of ``source`` have no ground truth. Alone, they refuse those themselves."""
    models = {label: Model(recipe) for label, recipe in recipes.items()}
    blind = {label: model for label, model in models.items() if not getattr(model.estimator, "needs", ())}
    if not (blind and isinstance(source, Capture) and source.s is None):
        return models
    warn_of(f"{label} needs the ground truth, and is left out" for label in models if label not in blind)
    return blind
