"""The keys of a capture, and which of the variables that bear their names are meant."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.recordings import recording_variables
from unfolded_mm.io.sigmf_files import is_recording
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
KEYS = (*FIRST_KEYS, *_RECEIVER_KEYS, *OFDM_KEYS, *ARRAY_KEYS, "symbol_times", "covariance_factors", "array_shape")
READ_KEYS = ("stream", *KEYS, *framing.KEYS)
THIRD_KEYS = (*ARRAY_KEYS, *framing.KEYS, "min_delay", "antenna_delays", "symbol_times")


def merged_variables(
    paths: Sequence[str | Path], names: Mapping[str, str], stack: ExitStack, skip_checksum: bool
) -> tuple[dict[str, Variable], bool, list[str]]:
    """The variables of all files, whether any has a version mark, and notes. Two files must agree on a key."""
    if not paths:
        raise InputError("no file is given: name that of a capture")
    files = {path: stack.enter_context(open_variables(path)) for path in paths if not is_recording(path)}
    versions, notes = [check_version(*file) for file in files.items()], list[str]()
    # The recordings come last, so that the set-up's nominal values are used in place of their measured ones.
    if recordings := [path for path in paths if is_recording(path)]:
        files[recordings[0]], notes = recording_variables(recordings, stack, skip_checksum)
    keys = {name.strip() for key in READ_KEYS for name in names.get(key, key).split(",")}
    merged: dict[str, Variable] = {}
    homes: dict[str, tuple[str | Path, Variable]] = {}
    for path, variables in files.items():
        for name, variable in variables.items():
            home, first = homes.setdefault(role := _role(name, variable, keys), (path, variable))
            if role and home != path and not _agree(role, first, variable):
                raise InputError(f"{role} is given twice, and differs between {home} and {path}: leave it out of one")
            if name not in merged or 0 in merged[name].shape:
                merged[name] = variable
    return merged, any(versions), notes


def later_keys(found: Mapping[str, Variable], marked: bool) -> set[str]:
    """The keys that were added after the oldest version that holds the R and D ``found``.

    A file that is not ``marked`` with a version may be older than they are, and mean something else by their names.
    Any workspace may call its pilots ``pilot_symbols``.
    """
    if "stream" in found:
        return set()
    if marked:
        return {"pilot_symbols"}
    second = {*_RECEIVER_KEYS, *(() if "subcarriers" in found else ["subcarrier_spacing"])}
    return {*THIRD_KEYS, *(second if _narrowband(found) else ())}


def _narrowband(found: Mapping[str, Variable]) -> bool:
    """Whether R and D have no more axes than the first version took."""
    return len(found["R"].shape) < 4 and len(found["D"].shape) < 3


def _agree(key: str, first: Variable, second: Variable) -> bool:
    if first.stream or second.stream:
        return False
    values = [np.squeeze(variable.read()) for variable in (first, second)]
    comparable = values[0].shape == values[1].shape and all(value.dtype.kind in "biufc" for value in values)
    return comparable and np.allclose(values[0], values[1], framing.RATE_ERROR if key == "sample_rate" else 1e-6, 0)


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
    meant = [key for key in present if key in names or not _narrowband(found)]
    if "subcarrier_spacing" in found and ("subcarrier_spacing" in meant or "subcarrier_spacing" not in loose):
        return
    if firm := [key for key in meant if key not in loose and (key in names or key in OFDM_KEYS[:4])]:
        raise InputError(
            f"{firm[0]} is given without subcarrier_spacing, which marks an OFDM capture: add that, "
            f"or leave this out with --map {firm[0]}="
        )
    for key in present:
        del found[key]
