"""How finished points are arranged for reading: an x axis, and a panel for each value of the other keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from unfolded_mm.evaluation.identity import conditions_of
from unfolded_mm.evaluation.labels import describe
from unfolded_mm.evaluation.records import PointRecord
from unfolded_mm.evaluation.style import Look
from unfolded_mm.io.defaults import completed
from unfolded_mm.simulation.scenario import Scenario


@dataclass(frozen=True)
class Arrangement:
    """Points, and the keys that tell them apart. Without ``keys`` they go by their names."""

    records: Sequence[PointRecord]
    keys: list[str]
    look: Look = field(default_factory=Look)

    @classmethod
    def of(cls, records: Sequence[PointRecord]) -> "Arrangement":
        labels = {record.label for record in records}
        if None not in labels and len(labels) == len(records):
            return cls(records, [])
        scenarios = [completed(record.definition["scenario"], Scenario) for record in records]
        keys = [*records[0].axes, *_varying(scenarios)]
        # Merged runs may repeat a scenario with another seed, or with other settings of an estimator.
        if len({repr([scenario.get(key) for key in keys]) for scenario in scenarios}) < len(records):
            keys += _varying([conditions_of(record) for record in records])
        return cls(records, list(dict.fromkeys(keys)))

    @property
    def estimators(self) -> list[str]:
        return list(dict.fromkeys(name for record in self.records for name in record.outcomes))

    def having(self, metric: str) -> list[str]:
        """The estimators that have ``metric`` at some point. Those that are told who is active have no error rates."""
        told = ("oracle", "genie") if metric in ("fnr", "fpr") else ()
        outcomes = [each for record in self.records for each in record.outcomes.items()]
        return list({name: None for name, own in outcomes if own.metrics.get(metric) is not None and name not in told})

    @cached_property
    def numeric(self) -> bool:
        """Whether the x axis is a number."""
        return bool(self.keys) and all(type(self.x(record)) in (int, float) for record in self.records)

    def x(self, record: PointRecord) -> Any:
        return conditions_of(record).get(self.keys[0]) if self.keys else self.name(record)

    def name(self, record: PointRecord) -> str:
        if not self.keys and record.label is not None:
            return record.label
        return self._describe(record, self.keys or ["pilot_length", "bits", "snr_db"])

    def panels(self) -> dict[str, list[PointRecord]]:
        panels: dict[str, list[PointRecord]] = {}
        for record in sorted(self.records, key=self.x) if self.numeric else self.records:
            panels.setdefault(self._describe(record, self.keys[1:]), []).append(record)
        return panels

    def _describe(self, record: PointRecord, keys: Sequence[str]) -> str:
        return ", ".join(describe(key, conditions_of(record).get(key)) for key in keys)


def _varying(settings: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for own in settings for key in own)
    return [key for key in keys if any(own.get(key) != settings[0].get(key) for own in settings)]
