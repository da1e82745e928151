"""Saved settings against today's. A key that a file lacks was added later, and stands at its default."""

import json
from collections.abc import Mapping
from dataclasses import MISSING, asdict, fields
from functools import cache
from typing import Any


def as_saved(value: Any) -> Any:
    """``value`` as JSON gives it back: tuples as lists, dataclasses as mappings, and keys as text."""
    return json.loads(json.dumps(value, default=asdict))


@cache
def defaults_of(settings: type) -> Mapping[str, Any]:
    """The defaults of a dataclass's fields."""
    values = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in fields(settings)}
    return dict(as_saved({name: value for name, value in values.items() if value is not MISSING}))


def completed(values: Mapping[str, Any], settings: type) -> dict[str, Any]:
    """``values``, followed by the defaults of those fields of the dataclass that they lack."""
    return {**values, **{name: value for name, value in defaults_of(settings).items() if name not in values}}


def changed(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``values`` that are not at their defaults."""
    return {key: value for key, value in as_saved(values).items() if value != defaults.get(key, MISSING)}
