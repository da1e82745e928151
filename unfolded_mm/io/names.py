"""Which variable of a file holds which key of a capture.

People save whole workspaces. So a variable whose name only resembles a key, in another letter case or another struct
than R, is a loose match: it is reported, and taken only if it could be what the key means.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch

from unfolded_mm.errors import InputError
from unfolded_mm.io.iq import part_names
from unfolded_mm.io.keys import FIRST_KEYS
from unfolded_mm.io.variables import Variable
from unfolded_mm.settings import suggestion
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

REQUIRED = {"R": "the ADC output", "D": "the pilots"}
SPELLINGS = {"unquantized": "unquantised", "antenna_polarization": "antenna_polarisation"}
# Fading and power errors leave the mean power of true channels within this factor of 1.
_FADING = 4.0


def match_names(
    path: str | Path, variables: Mapping[str, Variable], keys: Collection[str], names: Mapping[str, str]
) -> tuple[dict[str, Variable], set[str]]:
    """The variable of each of ``keys``, and the keys that matched only loosely. ``names`` are the user's choices."""
    if unknown := [key for key in names if key not in keys]:
        raise InputError(f"--map names {unknown[0]}, which is no key of a capture: {suggestion(unknown[0], keys)}")
    listing = ", ".join(list(variables)[:30]) or "no numeric variables"
    wanted = {key: _parts(names.get(key, key), variables) for key in keys}
    claimed = {part for key in names for part in wanted[key]}
    found: dict[str, Variable] = {}
    loose, home = set(), None
    for key in keys:
        # MATLAB's [] stands for "not given".
        usable = [v for v in variables.values() if 0 not in v.shape and (key in names or _unclaimed(key, v, claimed))]
        parts = []
        for name in wanted[key]:
            best = _best_matches(name, usable, home)
            if len(best) > 1:
                choices = " or ".join(variable.name for variable in best)
                ambiguous = InputError(f"{key} could be {choices}: say which with --map {key}={best[0].name}")
                if key in FIRST_KEYS or key in names:
                    raise ambiguous
                best = [replace(best[0], load=partial(_refuse, ambiguous))]  # which matters only if it is needed
            if not best and key in names:
                raise InputError(f"--map {key}={name} names no variable of {path}: choose among {listing}")
            parts += best
        if not parts:
            if key in REQUIRED and not (key == "R" and "stream" in found):
                pair = ",".join(part_names(variables) or ("NAME",))
                raise InputError(
                    f"{key} ({REQUIRED[key]}) is missing from {path}, which has {listing}: "
                    f"add it, or use --map {key}={pair}"
                )
            continue
        first = parts[0]
        found[key] = first if len(parts) == 1 else first.joined(parts[1], f"{first.name},{parts[1].name}")
        home = _scope(first) if home is None and key != "stream" else home
        if wanted[key][0] not in (first.name, _leaf(first)) or (key not in names and home not in (None, _scope(first))):
            loose.add(key)
    return found, loose


def taken(key: str, variable: Variable) -> str:
    remedy = "NAME names another" if key in REQUIRED else " leaves it out"
    return f"{key} was read from {variable.name} (--map {key}={remedy})"


def check_plausible(capture: Capture, values: Mapping[str, Any], doubtful: Collection[str]) -> None:
    """Refuse a ``doubtful`` g or H among the ``values`` of ``capture`` if it is unlikely to be what that key means."""
    if "g" in doubtful and np.size(values.get("g", ())) == 1:
        raise InputError("g is one number, where it has a gain for each device")
    if "H" not in doubtful or capture.H is None or capture.s is None or not capture.s.any():
        return
    if "s" not in values and capture.s.all() and np.all(values.get("activity_ratio", 0) < 1):
        raise InputError("H is not zero for any device, and no s says which are active")
    power = abs2(capture.H.to(torch.complex128)).movedim(1, -1).flatten(2).mean(2)
    active = capture.s & (power > 0)
    if not 1 / _FADING < (mean := power[active].mean().nan_to_num(1)) < _FADING:
        raise InputError(f"H has a mean power of {mean:.2g}, where a channel's is 1 and g carries the path loss")
    logs = torch.stack((power, capture.g.expand_as(power)))[:, active].log()
    if (count := logs.shape[1]) < 6 or not logs.std(1).min() > 0.1:
        return
    # Student's t of their correlation is over 4.
    if (r := logs.corrcoef()[0, 1]) > 0 and r**2 * (count - 2) > 16 * (1 - r**2):
        raise InputError("H has a power that follows g")


def _refuse(error: InputError) -> NoReturn:
    raise error


def _parts(name: str, variables: Mapping[str, Variable]) -> list[str]:
    """No name, one, or those of I and Q."""
    if name in variables:
        return [name]
    parts = [part.strip() for part in name.split(",")] if name else []
    if len(parts) > 2 or not all(parts):
        raise InputError(f"--map got {name!r}: name one variable, or two that hold I and Q")
    return parts


def _unclaimed(key: str, variable: Variable, claimed: set[str]) -> bool:
    # A scalar R is the cell's radius, and a vector r or d holds distances. A scalar D is one device's one symbol.
    least_axes = 0 if key not in REQUIRED or _leaf(variable) == key == "D" else 1 if _leaf(variable) == key else 2
    long_axes = sum(size > 1 for size in variable.shape)
    return claimed.isdisjoint((variable.name, _leaf(variable))) and long_axes >= least_axes


def _best_matches(wanted: str, variables: list[Variable], home: str | None) -> list[Variable]:
    """The variables called ``wanted``, preferring those beside R and then those in the same letter case."""

    def rank(variable: Variable) -> tuple[bool, bool, bool]:
        other_case = wanted not in (variable.name, _leaf(variable))
        return home not in (None, _scope(variable)), other_case, variable.name != wanted

    matches = [each for each in variables if wanted.lower() in (each.name.lower(), _leaf(each).lower())]
    return [each for each in matches if rank(each) == min(map(rank, matches))]


def _leaf(variable: Variable) -> str:
    leaf = variable.name.rpartition(".")[2]
    return SPELLINGS.get(leaf.lower(), leaf)


def _scope(variable: Variable) -> str:
    return variable.name.rpartition(".")[0]
