"""When two records are the same point. A key that a record lacks counts as being at its default."""

import hashlib
import json
from typing import Any

from unfolded_mm.evaluation.point import Budget
from unfolded_mm.evaluation.records import SHIPPED, PointRecord
from unfolded_mm.io.channels import ChannelFile
from unfolded_mm.io.defaults import changed, completed, defaults_of
from unfolded_mm.settings import flatten
from unfolded_mm.simulation.scenario import Scenario


def identity(record: PointRecord) -> str:
    """A digest that stays the same when a release adds keys."""
    definition = changed(record.definition, defaults_of(Budget))
    definition["scenario"] = changed(definition["scenario"], defaults_of(Scenario))
    definition["channel_file"] = changed(definition["channel_file"] or {}, defaults_of(ChannelFile))
    return hashlib.sha256(json.dumps([definition, record.label], sort_keys=True).encode()).hexdigest()


def budget_of(record: PointRecord) -> dict[str, Any]:
    return {key: record.definition.get(key, default) for key, default in defaults_of(Budget).items()}


def conditions_of(record: PointRecord) -> dict[str, Any]:
    """All that decides the numbers, under dotted keys. A file goes by the start of its digest."""
    definition = record.definition
    groups = {
        label: {key: value for key, value in recipe.items() if (key, value) != ("estimator", label) and key != SHIPPED}
        for label, recipe in record.recipes.items()
    }
    groups["channel_file"] = completed(definition["channel_file"] or {}, ChannelFile)
    flat = flatten(groups) | {"pilots.path": definition["pilots"]}
    files = {key: value[:8] for key, value in flat.items() if key.endswith((".weights", ".path")) and value}
    if definition["pilots"] == definition["scenario"].get("pilots"):
        files["pilots.path"] = None
    return budget_of(record) | flat | files | record.scenario
