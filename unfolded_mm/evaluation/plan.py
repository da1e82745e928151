"""The points that a configuration asks for. Each scenario key takes effect or is refused.

Where a key is both in ``scenario`` and in ``sweep`` or ``points``, the one that was given later wins: the command line
over a preset, and a preset over one that it builds on.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import warn_of
from unfolded_mm.evaluation.labels import describe, restate, states
from unfolded_mm.evaluation.stored import stored_frames
from unfolded_mm.io.defaults import completed, defaults_of
from unfolded_mm.io.overrides import Given
from unfolded_mm.io.scenarios import ScenarioSource, asked_keys, bits_used, check_effect
from unfolded_mm.settings import flatten
from unfolded_mm.simulation.scenario import Scenario

_MAX_POINTS = 100_000


class Point(NamedTuple):
    """One operating point.

    Attributes:
        changes: the keys of ``scenario`` that the point itself sets.
        settings: all of them, as plain values.
        source: its ``Scenario``, or the ``Capture`` of its stored frames.
        tuning: the swept settings of estimators, as ``label.key``.
    """

    label: str | None
    changes: dict[str, Any]
    settings: dict[str, Any]
    source: Any
    tuning: Mapping[str, Any]


def plan_points(config: Mapping[str, Any], given: Given) -> tuple[list[str], list[Point]]:
    """The swept keys, and every point."""
    sweep = {key.removeprefix("settings."): values for key, values in flatten(mapping(config, "sweep")).items()}
    named, base = mapping(config, "points"), config["scenario"]
    if sweep and named:
        raise InputError("sweep and points are both set: use one of them")
    asked, source = asked_keys(base, given), ScenarioSource(config["channel_file"])

    def point(changes: dict[str, Any]) -> Point:
        tuning = {key: changes.pop(key) for key in list(changes) if "." in key}
        scenario = source.scenario(base | changes, {*asked, *changes})
        # A file may have set any of the sizes.
        ran = {key: value for key in defaults_of(Scenario) if isinstance(value := getattr(scenario, key), int | None)}
        file = {} if isinstance(scenario.channel, str) else {"channel": "file"}
        return Point(None, changes, base | changes | ran | file, scenario, tuning)

    sweep = _settled(sweep, {key: base[key] for key in asked}, given)
    swept = [dict(zip(sweep, values, strict=True)) for values in product(*sweep.values())]
    simulated = [key for key in sweep if "." not in key]
    if config.get("captures") is not None:
        of_simulation = {"scenario": asked, "sweep": simulated, "points": named, "min_errors": config["min_errors"]}
        label, settings, capture = stored_frames(config, given, of_simulation)
        return list(sweep), [Point(label, {}, settings, capture, tuning) for tuning in swept]
    points = [] if named else list(map(point, swept))
    for label in named:
        written = mapping(named, label, "points.")
        kept = [key for key in written if given.rank(f"scenario.{key}") <= given.rank(f"points.{label}.{key}")]
        new = point({key: written[key] for key in kept})
        for key in kept:
            check_effect(key, [new.source], f"points.{label}")
        new = new._replace(label=_label(label, written, new.settings, given))
        # A key that is set for all points can make two of them one.
        if not any((new.label, new.settings) == (other.label, other.settings) for other in points):
            points.append(new)

    for key in simulated:
        check_effect(key, [point.source for point in points], "sweep")
    for key in asked:
        if users := [point.source for point in points if point.changes.get(key, base[key]) == base[key]]:
            check_effect(key, users if key not in sweep else [point.source for point in points])
        elif any(given.rank(f"points.{label}.{key}") <= given.rank(f"scenario.{key}") for label in named):
            raise InputError(f"scenario.{key} has no effect, because every one of points sets {key}: leave it out")
    return list(sweep), points


def mapping(config: Mapping[str, Any], name: str, prefix: str = "") -> dict[str, Any]:
    """The keys and values under ``name``, which messages call ``prefix`` and ``name``."""
    if not isinstance(values := config.get(name) or {}, Mapping):
        raise InputError(f"{prefix}{name} is {values!r}: give keys and values, as in +{prefix}{name}.KEY=VALUE")
    return {str(key): value for key, value in values.items()}


def _settled(sweep: dict[str, Any], asked: Mapping[str, Any], given: Given) -> dict[str, list[Any]]:
    """``sweep``, with each key that a later ``scenario`` key fixes cut to that value and put last."""
    settled = dict(sweep)
    for key, values in sweep.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep.{key} is {values!r}: give a list of values")
        if key not in asked or values == [asked[key]]:
            continue
        lead = given.rank(f"scenario.{key}") - given.rank(f"sweep.{key}")
        if not lead:
            raise InputError(f"scenario.{key} and sweep.{key} are both set: leave one out")
        if lead > 0:
            del settled[key]
            settled[key] = [asked[key]]
        winner, loser = ("scenario", "sweep") if lead > 0 else ("sweep", "scenario")
        warn_of([f"{winner}.{key} replaces the preset's {loser}.{key}"])
    if (count := math.prod(map(len, settled.values()))) > _MAX_POINTS:
        raise InputError(f"sweep has {count} points, over the limit of {_MAX_POINTS}: use fewer values")
    return settled


def _label(label: str, written: Mapping[str, Any], settings: Mapping[str, Any], given: Given) -> str:
    """``label``, brought up to date where it states a value that a later setting or a file has replaced."""
    defaults, ran = defaults_of(Scenario), completed(settings, Scenario)
    ran["bits"] = bits_used(ran)
    for key, value in ran.items():
        earlier = [written[key]] if key in written else [*given.values(f"scenario.{key}"), defaults[key]]
        # "10 dB" may be about another of the point's own keys.
        others = [own for name, own in written.items() if name != key and key == "snr_db"]
        label = restate(label, key, [old for old in earlier if old not in others], value)
    replaced = [key for key in written if given.rank(f"scenario.{key}") and settings[key] != written[key]]
    if all(states(label, key, ran[key]) for key in replaced):
        return label
    # A name such as "low SNR" cannot be corrected.
    return ", ".join(describe(key, ran[key]) for key in written)
