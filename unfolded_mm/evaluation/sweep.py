"""A sweep: the points and estimators that a configuration asks for, each point saved as it ends."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from torch import nn
from tqdm import tqdm

from unfolded_mm.api import checked_device
from unfolded_mm.errors import EstimationWarning, InputError, check_integer
from unfolded_mm.evaluation.identity import identity
from unfolded_mm.evaluation.plan import plan_points
from unfolded_mm.evaluation.point import Budget, run_point
from unfolded_mm.evaluation.recipes import recipes_of
from unfolded_mm.evaluation.records import PointRecord, load_point
from unfolded_mm.io.overrides import Given
from unfolded_mm.registry import build_estimator, default_name


def run_sweep(config: Mapping[str, Any], folder: Path, job: int = 0) -> list[PointRecord]:
    """Run this shard's points of ``config`` (see conf/evaluate.yaml), reusing those that ``folder`` already holds."""
    return Sweep(config, Given(), job).run(folder)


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
        check_integer("shards", config["shards"])
        check_integer("shard", config["shard"], 0, config["shards"] - 1)
        checked_device(config["device"])
        self._axes, self._points = plan_points(config, given)
        self._recipes, self._kinds = recipes_of(config, given, self._axes)
        self._estimators = {label: _build(recipe) for label, recipe in self._recipes.items()}
        for tuning in {repr(point.tuning): point.tuning for point in self._points}.values():
            self._tuned_estimators(tuning)

    def add(self, label: str, weights: Path) -> None:
        """Compare a model that has been trained since."""
        self._recipes[label] = {"estimator": default_name(weights), "weights": str(weights)}
        self._estimators[label] = _build(self._recipes[label])

    def records(self) -> list[PointRecord]:
        """An empty record for each point of every shard."""
        file = self._config["channel_file"]
        shared = {
            **asdict(self._budget),
            "estimators": _fingerprints(self._recipes),
            "channel_file": None if file["path"] is None else _fingerprint(file),
        }
        return [
            PointRecord(
                {"scenario": point.settings, "pilots": _content(point.settings.get("pilots")), **shared}
                | ({"estimators": _fingerprints(self._tuned(point.tuning))} if point.tuning else {}),
                point.label,
                self._axes,
                [self._job, index],
            )
            for index, point in enumerate(self._points)
        ]

    def run(self, folder: Path) -> list[PointRecord]:
        """Run this shard's points, reusing those that ``folder`` already holds."""
        config, budget = self._config, self._budget
        work = list(zip(self.records(), self._points, strict=True))[config["shard"] :: config["shards"]]
        finished = {identity(load_point(path)): path for path in sorted(folder.glob("points/*.json"))}
        bar = tqdm(total=len(work) * budget.frames, unit="frame", mininterval=1, delay=1)
        with bar, warnings.catch_warnings():
            # Redone frames are counted in the results, so they need no warning for each batch.
            warnings.filterwarnings("ignore", ".* redone with mm", EstimationWarning)

            def advance(frames: int) -> None:
                bar.total = max(bar.total, bar.n + frames)
                bar.update(frames)

            for record, point in work:
                if path := finished.get(identity(record)):
                    saved = load_point(path)
                    record.outcomes, record.picture = saved.outcomes, saved.picture
                    advance(budget.frames)
                else:
                    run_point(
                        record, point.scenario, self._tuned_estimators(point.tuning), budget, config["device"], advance
                    )
                    record.save(folder)
        return [record for record, _ in work]

    def _tuned(self, tuning: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """The recipes with a point's swept settings."""
        recipes = dict(self._recipes)
        for swept, value in tuning.items():
            label, _, key = swept.rpartition(".")
            if label not in recipes:
                raise InputError(f"sweep.{swept} belongs to none of estimators: add {label} there")
            if key in self._recipes[label]:
                raise InputError(f"settings.{swept} and sweep.{swept} are both set: leave one out")
            for each in (label, *(own for own, kind in self._kinds.items() if kind == label)):
                recipes[each] = recipes[each] | {key: value}
        return recipes

    def _tuned_estimators(self, tuning: Mapping[str, Any]) -> dict[str, nn.Module]:
        own = {label: recipe for label, recipe in self._tuned(tuning).items() if recipe != self._recipes[label]}
        return self._estimators | {label: _build(recipe) for label, recipe in own.items()}


def _build(recipe: Mapping[str, Any]) -> nn.Module:
    settings = dict(recipe)
    return build_estimator(settings.pop("estimator"), **settings).eval()


def _fingerprints(recipes: Mapping[str, Mapping[str, Any]]) -> list[list[Any]]:
    return [[label, _fingerprint(recipe)] for label, recipe in recipes.items()]


def _fingerprint(settings: Mapping[str, Any]) -> dict[str, Any]:
    """``settings`` with files standing for their contents, so that a changed file is not taken for the old one."""
    return {key: _content(value) if key in ("weights", "path") else value for key, value in settings.items()}


def _content(value: Any) -> Any:
    if not (isinstance(value, str) and Path(value).is_file()):
        return value
    with Path(value).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
