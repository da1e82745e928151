"""A finished operating point, and its file."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.score import Score
from unfolded_mm.evaluation.roc import Roc
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.io.defaults import completed
from unfolded_mm.io.scenarios import bits_used
from unfolded_mm.simulation.scenario import Scenario

FORMAT_VERSION = 1


@dataclass
class Outcome:
    """One estimator at one point.

    Attributes:
        trace: NMSE in dB after each layer or iteration, on the first few frames.
        picture: the first frame's estimate, in dB over [device, angle], for the devices in ``PointRecord.picture``.
    """

    score: Score = field(default_factory=Score)
    roc: Roc = field(default_factory=Roc)
    seconds: float = 0.0
    trace: list[float] = field(default_factory=list)
    picture: list[list[int]] = field(default_factory=list)


@dataclass
class PointRecord:
    """All estimators at one point.

    Attributes:
        definition: everything that decides the numbers. A saved point is reused only if this is the same.
        label: the name of a named point.
        axes: the swept scenario keys, the x axis first.
        position: the point's place in its run, as (job, index).
        picture: the first frame's true channels, in dB over [device, angle].
    """

    definition: dict[str, Any]
    label: str | None
    axes: list[str]
    position: list[int]
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    picture: list[list[int]] = field(default_factory=list)

    @property
    def scenario(self) -> dict[str, Any]:
        """Every key, as it ran."""
        scenario = completed(self.definition["scenario"], Scenario)
        return dict(scenario, bits=bits_used(scenario))

    def path(self, folder: Path) -> Path:
        digest = hashlib.sha256(json.dumps([self.definition, self.label], sort_keys=True).encode()).hexdigest()
        return folder / "points" / f"{digest[:16]}.json"

    def save(self, folder: Path) -> None:
        write_whole(self.path(folder), json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}).encode())


def load_point(path: Path) -> PointRecord:
    try:
        saved = json.loads(path.read_bytes())
        if (version := saved.pop("format_version")) != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this release reads {FORMAT_VERSION}: upgrade unfolded_mm"
            )
        outcomes = {name: _outcome(**fields) for name, fields in saved.pop("outcomes").items()}
        return PointRecord(**saved, outcomes=outcomes)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: delete it, and its point will be run again") from error


def load_points(folder: Path) -> list[PointRecord]:
    """Every finished point under ``folder``, once each, in the order of its run."""
    paths = {path.name: path for path in sorted(folder.glob("**/points/*.json"))}
    if not paths:
        raise InputError(f"{folder} holds no finished points: give the folder of an evaluation")
    return sorted(map(load_point, paths.values()), key=lambda record: record.position[::-1])


def _outcome(score: dict[str, Any], roc: dict[str, dict[str, int]], **rest: Any) -> Outcome:
    counts = {side: {int(key): count for key, count in bins.items()} for side, bins in roc.items()}
    return Outcome(Score(**score), Roc(**counts), **rest)
