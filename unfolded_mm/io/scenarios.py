"""Scenarios from configurations that may name files of channels or pilots. A key takes effect or is refused."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io.channels import ChannelFile, array_keys
from unfolded_mm.io.defaults import changed, defaults_of
from unfolded_mm.io.overrides import Given
from unfolded_mm.io.variables import open_variables
from unfolded_mm.settings import build
from unfolded_mm.simulation.scenario import Scenario

_WITHOUT_DELAYS = ("clusters", "rayleigh", "rician", "irregular", "near_field", "shared_angles")
_OF_FILE = ("channel", "antennas")
_PILOT_AXES = ("devices", "pilot_length", "subcarriers")


class ScenarioSource:
    """Builds scenarios. With a channel file, all of them draw from its test vectors.

    Args:
        channel_file: the settings of a ``ChannelFile``.
    """

    def __init__(self, channel_file: Mapping[str, Any]) -> None:
        self._file = checked_channel_file(channel_file)
        self._bank = None if self._file.path is None else self._file.load()["test"]

    def scenario(self, settings: Mapping[str, Any], asked: Collection[str] = ()) -> Scenario:
        """``pilots`` may be the path of a file that holds D [N, T] or [N, T, P], which then sets the sizes.
        So may ``antenna_positions`` be of one that holds the keys of a stated array.

        A file may not change the keys in ``asked``.
        """
        settings = dict(settings)
        if isinstance(settings.get("bits"), str) and settings["bits"].lower() in ("none", "inf"):
            settings["bits"] = None

        def impose(file: str, **values: Any) -> None:
            for key, value in values.items():
                if key in asked and settings[key] != value:
                    has = "replaces the channel model" if key == "channel" else f"has {key}={value}"
                    raise InputError(f"{key} is {settings[key]}, but {file} {has}: make them agree, or leave one out")
            settings.update(values)

        if isinstance(path := settings.get("pilots"), str) and Path(path).suffix:
            settings["pilots"] = pilots = _read_pilots(path)
            impose(f"the pilots file {path}", **dict(zip(_PILOT_AXES, pilots.shape, strict=False)))
        if isinstance(path := settings.get("antenna_positions"), str):
            with open_variables(path) as variables:
                array = {key: value for key, value in array_keys(variables).items() if value is not None}
            if "antenna_positions" not in array:
                raise InputError(f"{path} has no antenna_positions: save them under that name, as [M, 3]")
            settings |= array
        if settings.get("antenna_positions") is not None:
            impose("antenna_positions", antennas=np.size(settings["antenna_positions"]) // 3)
        if self._bank is not None:
            wide = {} if self._bank.subcarriers is None else {"subcarriers": self._bank.subcarriers}
            impose(f"the channel file {self._file.path}", channel=self._bank, antennas=self._bank.antennas, **wide)
            impose("channel_file", array_rows=self._file.array_rows)
        return build(Scenario, settings, "scenario")


def checked_channel_file(settings: Mapping[str, Any]) -> ChannelFile:
    file = build(ChannelFile, settings, "channel_file")
    if file.path is None and (idle := changed(asdict(file), defaults_of(ChannelFile))):
        raise InputError(f"channel_file.{next(iter(idle))} has no effect without a file: give channel_file.path")
    return file


def asked_keys(settings: Mapping[str, Any], given: Given) -> list[str]:
    """The keys of a configuration's ``scenario`` that the user set. A channel file overrules an earlier preset."""
    if not isinstance(settings, Mapping):
        raise InputError(f"scenario is {settings!r}: give its settings as keys and values")
    moved = changed(settings, defaults_of(Scenario))
    ranks, file = {key: given.rank(f"scenario.{key}") for key in settings}, given.rank("channel_file.path")
    return [key for key, rank in ranks.items() if (key in moved or rank) and not (key in _OF_FILE and 0 < rank < file)]


def bits_used(settings: Mapping[str, Any]) -> int | float | None:
    """The ADC's resolution, which ``quantiser`` can decide in place of ``bits``."""
    if settings["quantiser"] == "custom":
        bits = math.log2(len(settings["levels"]))
        return int(bits) if bits.is_integer() else round(bits, 2)
    return None if settings["quantiser"] == "none" else settings["bits"]


def check_effect(key: str, scenarios: Sequence[Scenario], where: str = "scenario") -> None:
    """Refuse a value of ``key`` if other keys make it void in all of ``scenarios``."""
    needs = [_needs(scenario).get(key) for scenario in scenarios]
    if all(needs):
        for scenario, need in zip(scenarios, needs, strict=True):
            harmless = bits_used(vars(scenario)) if key == "bits" else defaults_of(Scenario)[key]
            if (value := getattr(scenario, key)) != harmless:
                raise InputError(
                    f"{where}.{key} is {value}, which has no effect without {need}: set that, or set "
                    f"scenario.{key}={'null' if harmless is None else harmless}"
                )


def _needs(scenario: Scenario) -> dict[str, str]:
    """The keys that do nothing in ``scenario``, each with what it lacks."""
    unquantised = scenario.unit_quantiser() is None
    errors = scenario.phase_error_deg or scenario.gain_error_db or scenario.dead_antennas
    rules = [
        (["clusters"], scenario.channel not in ("clusters", "near_field"), "channel=clusters or near_field"),
        (["rician_k_db"], scenario.channel not in ("rician", "near_field"), "channel=rician or near_field"),
        (
            ["radius_m", "min_distance_m"],
            scenario.compensation == 1 and scenario.antenna_panel is None,
            "a power_control other than full",
        ),
        (["bits"], scenario.quantiser in ("none", "custom"), "quantiser=lloyd_max or uniform"),
        (["quantiser"], unquantised and scenario.quantiser != "none", "a number of bits"),
        (["clip", "gain_control"], unquantised, "a quantiser and a number of bits"),
        (["path_delay"], scenario.channel not in _WITHOUT_DELAYS, f"one of the channels {', '.join(_WITHOUT_DELAYS)}"),
        (["receiver_known"], not errors and scenario.dc_offset_db is None, "antenna errors or a dc_offset_db"),
        (["interferer_db"], not scenario.interferers, "interferers"),
        (["fine_bits"], not scenario.fine_antennas, "fine_antennas"),
    ]
    return {key: need for keys, idle, need in rules if idle for key in keys}


def _read_pilots(path: str) -> np.ndarray:
    with open_variables(path) as variables:
        variable = next(iter(variables.values())) if len(variables) == 1 else variables.get("D")
        if variable is None or len(variable.shape) not in (2, 3):
            raise InputError(
                f"pilots file {path} has no matrix D: save the pilots as D, with shape [N, T] or [N, T, P]"
            )
        return variable.read()
