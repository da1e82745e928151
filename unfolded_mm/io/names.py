"""Which variable of a file holds which key of a capture.

People save whole workspaces. So a variable whose name only resembles a key, in another letter case or another struct
than R, is a loose match: it is reported, and taken only if it could be what the key means.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.iq import part_names
from unfolded_mm.io.variables import Variable
from unfolded_mm.system import framing

REQUIRED = {"R": "the ADC output", "D": "the pilots"}
SPELLINGS = {"unquantized": "unquantised", "antenna_polarization": "antenna_polarisation"}
_FLAGS = ("s", "unquantised", "frequency_domain")
_POWERS = ("g", "noise_var", "input_power", "antenna_noise_var", "activity_ratio", "subcarrier_spacing", "max_delay")
# Fading and power errors leave the mean power of true channels within this factor of 1.
_FADING = 4.0


def match_names(
    path: str | Path, variables: Mapping[str, Variable], keys: Collection[str], names: Mapping[str, str]
) -> tuple[dict[str, Variable], set[str]]:
    """The variable of each of ``keys``, and the keys that matched only loosely. ``names`` are the user's choices."""
    if unknown := [key for key in names if key not in keys]:
        raise InputError(f"--map names {unknown[0]}, which is no key of a capture: choose among {', '.join(keys)}")
    listing = ", ".join(list(variables)[:30]) or "no numeric variables"
    wanted = {key: _parts(names.get(key, key), variables) for key in keys}
    for other, key in SPELLINGS.items():
        if key not in names and _best_matches(other, list(variables.values()), None):
            wanted[key] = [key if _best_matches(key, list(variables.values()), None) else other]
    taken = {part for key in names for part in wanted[key]}
    found: dict[str, Variable] = {}
    loose, home = set(), None
    for key in keys:
        # MATLAB's [] stands for "not given".
        usable = [v for v in variables.values() if 0 not in v.shape and (key in names or _unclaimed(key, v, taken))]
        parts = []
        for name in wanted[key]:
            best = _best_matches(name, usable, home)
            if (
                len(best) > 1
                and key in ("stream", *framing.KEYS)
                and key not in names
                and ("R" in found or key == "stream")
            ):
                best = []  # with R, a workspace's several values of these are none of ours
            if len(best) > 1:
                choices = " or ".join(variable.name for variable in best)
                raise InputError(f"{key} could be {choices}: say which with --map {key}={best[0].name}")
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


def doubt(key: str, arrays: Mapping[str, Any], frames: int) -> str | None:
    """Why ``arrays[key]`` is unlikely to be what ``key`` means."""
    values = arrays[key]
    if values.dtype.kind not in "biufc" or np.isnan(values).any():
        return "it holds more than numbers"
    if key == "H":
        return _doubt_channels(values, arrays)
    if key not in ("antenna_gains", "dc_offset") and values.imag.any():
        return "it is complex"
    values = values.real
    if key in _FLAGS and not np.isin(values, (0, 1)).all():
        return "it holds values other than 0 and 1"
    if key in _POWERS and (values < 0).any():
        return "it is negative"
    if key == "min_delay" and (values > 0).any():
        return "it is positive"
    if key in ("activity_ratio", "max_delay") and (values > 1).any():
        return "it is over 1"
    if key in ("thresholds", "levels") and not (np.diff(values) > 0).all():
        return "it does not increase"
    if key == "g" and values.size == 1:
        return "it is one number, where g has a gain for each device"
    square = values.ndim == 2 and len(values) == values.shape[1] != frames
    if key in ("g", "s") and square and np.count_nonzero(values) > np.count_nonzero(values.diagonal()):
        return "it has entries off its diagonal"
    return None


def _doubt_channels(channels: np.ndarray, arrays: Mapping[str, Any]) -> str | None:
    power = np.square(np.abs(channels), dtype="f8").mean(axis=(1, *range(3, channels.ndim)))  # [F, N]
    flags = arrays.get("s")
    if flags is None and power.all() and np.all(np.asarray(arrays.get("activity_ratio", 0)) < 1):
        return "it is not zero for any device, and no s says which are active"
    active = (power > 0) & (flags != 0 if flags is not None and flags.shape == power.shape else True)
    if not active.any():
        return None
    if not 1 / _FADING < (mean := power[active].mean()) < _FADING:
        return f"its mean power is {mean:.2g}, where a channel's is 1 and g carries the path loss"
    gains = arrays.get("g")
    if gains is None or gains.shape not in (power.shape, power.shape[1:]) or gains.real.min() <= 0 or active.sum() < 6:
        return None
    logs = np.log(np.stack(np.broadcast_arrays(power, gains.real))[:, active])
    if logs.std(1).min() < 0.1:
        return None
    # Student's t of their correlation is over 4.
    r = np.corrcoef(logs)[0, 1]
    return "its power follows g" if r > 0 and r**2 * (active.sum() - 2) > 16 * (1 - r**2) else None


def _parts(name: str, variables: Mapping[str, Variable]) -> list[str]:
    """No name, one, or those of I and Q."""
    if name in variables:
        return [name]
    parts = [part.strip() for part in name.split(",")] if name else []
    if len(parts) > 2 or not all(parts):
        raise InputError(f"--map got {name!r}: name one variable, or two that hold I and Q")
    return parts


def _unclaimed(key: str, variable: Variable, taken: Collection[str]) -> bool:
    # A scalar R is the cell's radius, and a vector r or d holds distances. A scalar D is one device's one symbol.
    least_axes = 0 if key not in REQUIRED or _leaf(variable) == key == "D" else 1 if _leaf(variable) == key else 2
    return variable.name not in taken and _leaf(variable) not in taken and _long_axes(variable) >= least_axes


def _best_matches(wanted: str, variables: list[Variable], home: str | None) -> list[Variable]:
    """The variables called ``wanted``, preferring those beside R and then those in the same letter case."""
    ranks = {
        variable.name: (home is not None and _scope(variable) != home, wanted not in (variable.name, _leaf(variable)))
        for variable in variables
        if wanted.lower() in (variable.name.lower(), _leaf(variable).lower())
    }
    best = [
        variable for variable in variables if variable.name in ranks and ranks[variable.name] == min(ranks.values())
    ]
    return [variable for variable in best if variable.name == wanted] or best


def _long_axes(variable: Variable) -> int:
    return sum(size > 1 for size in variable.shape)


def _leaf(variable: Variable) -> str:
    return variable.name.rpartition(".")[2]


def _scope(variable: Variable) -> str:
    return variable.name.rpartition(".")[0]
