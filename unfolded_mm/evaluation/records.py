"""A finished operating point, and its file."""

import json
import statistics
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.score import Score
from unfolded_mm.evaluation.intervals import rate_interval
from unfolded_mm.evaluation.roc import Roc
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.io.defaults import completed
from unfolded_mm.io.scenarios import bits_used
from unfolded_mm.io.weights import shipped_weights
from unfolded_mm.simulation.scenario import Scenario

# Version 1 has neither ``weights`` nor ``held_out``.
FORMAT_VERSION = 2
SHIPPED = "shipped"
_OF_SCORE = ("nmse_db", "mse", "tpr", "fnr", "fpr", "frames", "misses", "active", "false_alarms", "silent", "redone")


@dataclass
class Outcome:
    """One estimator at one point.

    Attributes:
        trace: NMSE in dB after each layer or iteration, on the first few frames.
        picture: the first frame's estimate, in dB over [device, angle], for the devices in ``PointRecord.picture``.
        held_out: with no ground truth, each frame's log-likelihood of the hidden symbols, in nats per real sample.
    """

    score: Score = field(default_factory=Score)
    roc: Roc = field(default_factory=Roc)
    seconds: float = 0.0
    trace: list[float] = field(default_factory=list)
    picture: list[list[int]] = field(default_factory=list)
    held_out: list[float] = field(default_factory=list)

    @property
    def ms_per_frame(self) -> float:
        return 1000 * self.seconds / self.score.frames

    @property
    def metrics(self) -> dict[str, Any]:
        """Under their names in results.csv."""
        score = self.score
        metrics = {key: getattr(score, key) for key in _OF_SCORE}
        metrics["fnr_low"], metrics["fnr_high"] = rate_interval(score.misses, score.active)
        metrics["fpr_low"], metrics["fpr_high"] = rate_interval(score.false_alarms, score.silent)
        return metrics | {"log_likelihood": statistics.fmean(self.held_out)} if self.held_out else metrics


@dataclass
class PointRecord:
    """All estimators at one point.

    Attributes:
        definition: everything that decides the numbers. A saved point is reused only if this is the same.
        label: the name of a named point.
        axes: the swept scenario keys, the x axis first.
        position: the point's place in its run, as (job, index).
        weights: each estimator's file, "shipped", or nothing if it is not trained.
        picture: the first frame's true channels, in dB over [device, angle].
    """

    definition: dict[str, Any]
    label: str | None
    axes: list[str]
    position: list[int]
    weights: dict[str, str] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    picture: list[list[int]] = field(default_factory=list)

    @property
    def scenario(self) -> dict[str, Any]:
        """Every key, as it ran. Of stored frames only the sizes are known."""
        if "captures" in (scenario := self.definition["scenario"]):
            return dict(scenario)
        scenario = completed(scenario, Scenario)
        return dict(scenario, bits=bits_used(scenario))

    @property
    def recipes(self) -> dict[str, dict[str, Any]]:
        """Each estimator's name and settings, with digests in place of files."""
        return dict(self.definition["estimators"])

    def save(self, path: Path) -> None:
        write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **vars(self)}, default=vars).encode())


def load_point(path: Path) -> PointRecord:
    try:
        saved = json.loads(path.read_bytes())
        if (version := saved.pop("format_version")) not in (1, FORMAT_VERSION):
            raise InputError(
                f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: "
                "upgrade unfolded_mm"
            )
        outcomes = {name: _outcome(**fields) for name, fields in saved.pop("outcomes").items()}
        record = PointRecord(**saved, outcomes=outcomes)
        for name, recipe in record.recipes.items():  # version 1 kept only the digest of a user's file
            shipped = SHIPPED if shipped_weights(recipe["estimator"]).is_file() else ""
            record.weights.setdefault(name, recipe.get("weights") or shipped)
        return record
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: delete it, and its point will be run again") from error


def load_points(folder: Path) -> list[PointRecord]:
    """Every finished point under ``folder``, in the order of its run."""
    if not (paths := sorted(folder.glob("**/points/*.json"))):
        raise InputError(f"{folder} holds no finished points: give the folder of an evaluation")
    return sorted(map(load_point, paths), key=lambda record: record.position[::-1])


def _outcome(score: dict[str, Any], roc: dict[str, dict[str, int]], **rest: Any) -> Outcome:
    counts = {side: Counter({int(key): count for key, count in bins.items()}) for side, bins in roc.items()}
    return Outcome(Score(**score), Roc(**counts), **rest)
