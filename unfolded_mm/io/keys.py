"""The keys of a capture, and which of the variables that bear their names are meant."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from unfolded_mm.errors import InputError
from unfolded_mm.io.variables import Variable, open_variables
from unfolded_mm.io.writer import check_version
from unfolded_mm.system import framing, geometry

FIRST_KEYS = ("R", "D", "g", "noise_var", "activity_ratio", "thresholds", "levels", "input_power", "H", "s")
_RECEIVER_KEYS = (
    "antenna_gains",
    "dc_offset",
    "antenna_noise_var",
    "antenna_thresholds",
    "antenna_levels",
    "unquantised",
)
OFDM_KEYS = ("subcarrier_spacing", "subcarriers", "max_delay", "frequency_domain", "min_delay", "antenna_delays")
ARRAY_KEYS = (*geometry.KEYS, "panel_gains")
KEYS = (*FIRST_KEYS, *_RECEIVER_KEYS, *OFDM_KEYS, *ARRAY_KEYS, "symbol_times", "array_shape")


def merged_variables(paths: Sequence[str | Path], names: Mapping[str, str], stack: ExitStack) -> dict[str, Variable]:
    """The variables of all files. Only those that a key would be read from must not share a name."""
    if not paths:
        raise InputError("no file is given: name that of a capture")
    keys = {name.strip() for key in ("stream", *KEYS, *framing.KEYS) for name in names.get(key, key).split(",")}
    merged: dict[str, Variable] = {}
    homes: dict[str, str | Path] = {}
    for path in paths:
        check_version(path, variables := stack.enter_context(open_variables(path)))
        own = {_role(name, variable, keys) for name, variable in variables.items()} - {""}
        if twice := sorted(own & homes.keys()):
            raise InputError(f"{twice[0]} is given twice, in {homes[twice[0]]} and in {path}: leave it out of one")
        homes |= dict.fromkeys(own, path)
        merged |= {name: each for name, each in variables.items() if name not in merged or 0 in merged[name].shape}
    return merged


def _role(name: str, variable: Variable, keys: Collection[str]) -> str:
    """Which of ``keys`` a variable would be read for, in any struct. R and stream are one; a scalar R is none."""
    key, size = name if name in keys else name.rpartition(".")[2], math.prod(variable.shape)
    if key not in keys or size <= (key == "R"):
        return ""
    return "R or stream" if key in ("R", "stream") else key


def settle_samples(found: dict[str, Variable], loose: Collection[str], names: Collection[str]) -> list[str]:
    """Keep one of R and stream. Beside an R, a stream is somebody else's variable, unless the user says otherwise."""
    if "R" not in found or "stream" not in found:
        return []
    if "R" in names and "stream" in names:
        raise InputError("--map names both R and stream: give one of them")
    if "R" not in names and ("stream" in names or found["stream"].stream or ("R" in loose and "stream" not in loose)):
        del found["R"]
        return []
    return [f"{found.pop('stream').name} was not used, as there is an R (--map R= leaves that out)"]


def settle_ofdm(found: dict[str, Variable], loose: Collection[str], names: Collection[str]) -> None:
    """Drop the OFDM keys of a narrowband capture, where they are somebody else's variables."""
    present = [key for key in OFDM_KEYS if key in found]
    narrowband = len(found["R"].shape) < 4 and len(found["D"].shape) < 3
    meant = [key for key in present if key in names or not narrowband]
    if "subcarrier_spacing" in found and ("subcarrier_spacing" in meant or "subcarrier_spacing" not in loose):
        return
    if firm := [key for key in meant if key not in loose and (key in names or key in OFDM_KEYS[:4])]:
        raise InputError(
            f"{firm[0]} is given without subcarrier_spacing, which marks an OFDM capture: add that, "
            f"or leave this out with --map {firm[0]}="
        )
    for key in present:
        del found[key]
