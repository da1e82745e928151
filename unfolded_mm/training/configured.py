"""From the settings of conf/train.yaml, as plain containers, to a ``Training``. A key takes effect or is refused."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.unfolded.architecture import ADDED, Architecture, check_groups
from unfolded_mm.estimators.unfolded.covariance_layers import shipped_layers
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.captures import load_capture
from unfolded_mm.io.defaults import changed, defaults_of
from unfolded_mm.io.overrides import Given
from unfolded_mm.io.scenarios import ScenarioSource, asked_keys, check_effect, checked_channel_file
from unfolded_mm.io.weights import WeightFile, shipped_weights
from unfolded_mm.registry import RIVALS, imported, own_module
from unfolded_mm.settings import build
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.training.data import Frames, Sampling
from unfolded_mm.training.fit import LAST, Training
from unfolded_mm.training.module import Optimiser, seeded

# Each source of frames, and the settings that it leaves with nothing to say.
_REPLACES = {
    "captures": ("scenario", "ranges", "channel", "channel_file.path"),
    "scenario": ("ranges", "channel"),
    "channel_file.path": ("channel",),
}


def configured(config: dict[str, Any], given: Given, folder: Path) -> Training:
    """The run that ``config`` describes. ``given`` tells the keys that the user set from the defaults."""
    frames, optimiser = _frames(config, given), build(Optimiser, config["optimiser"], "optimiser")
    for key in ("keep", "only_if_better"):
        if getattr(optimiser, key) and config["init_from"] is None:
            raise InputError(f"optimiser.{key} has no effect, because there are no weights to keep: give init_from")
    keys = {key: value for key, value in config["model"].items() if value is not None}
    with seeded(frames.seed, "weights"):
        if config["network"] is None:
            network: nn.Module = _stack(config, dict(keys), given, folder)
        else:
            network = _network(config, keys := {key: keys[key] for key in keys if given.rank(f"model.{key}")})
    loss = config["loss"] and imported("loss", config["loss"])
    settings = {key: config[key] for key in ("init_from", "ranges", "channel", "channel_file")} | {"model": keys}
    options = config["trainer"], config["checkpoint_every"]
    training = Training(network, frames, folder, loss, optimiser, *options, settings)
    if isinstance(frames.source, Ranges) and not training.resuming:
        _check_ranges(config, frames.source)
    return training


def _stack(config: dict[str, Any], switches: dict[str, Any], given: Given, folder: Path) -> UnfoldedMM:
    frozen = check_groups("model.frozen", switches.pop("frozen", None))
    prior = config["prior"] and own_module("prior", config["prior"])
    if prior is not None and (
        void := [k for k in switches if given.rank(f"model.{k}") and k not in ("layers", "prune")]
    ):
        raise InputError(f"model.{void[0]} has no effect, because prior replaces the package's own: leave one out")
    network = UnfoldedMM(build(Architecture, switches, "model"), seed=config["seed"] % 2**32, prior=prior)
    if (source := config["init_from"]) is not None:
        wanted = network.architecture
        network = WeightFile(shipped_weights(wanted.name) if source == "shipped" else str(source)).stack(prior)
        # The added switches are by default those of init_from. If it has changed since a run began, that run's hold.
        earlier = WeightFile(folder / LAST).architecture if (folder / LAST).exists() else None
        added = {key: switches.get(key, getattr(earlier or network.architecture, key)) for key in ADDED}
        network.architecture = replace(network.architecture, **added)
        if differences := replace(wanted, **added).differences(network.architecture):
            raise InputError(f"model differs from init_from={source} in {', '.join(differences)}: make them agree")
        layers = network.covariance or copy.deepcopy(shipped_layers()).requires_grad_()
        network.covariance = layers if added["covariance_layers"] else None
    network.freeze(frozen)
    if not any(parameter.requires_grad for name, parameter in network.named_parameters() if ".network." not in name):
        raise InputError("model.frozen leaves nothing to train: take a group out of it")
    return network


def _network(config: dict[str, Any], keys: dict[str, Any]) -> nn.Module:
    name, source = config["network"], config["init_from"]
    if config["prior"] is not None:
        raise InputError(f"prior has no effect, because {name} replaces the unfolded stack: leave one of the two out")
    network = build(RIVALS[name], keys, name) if name in RIVALS else own_module("network", name, **keys)
    return network if source is None else WeightFile(str(source)).load_into(network)


def _frames(config: dict[str, Any], given: Given) -> Frames:
    sampling, file = build(Sampling, config["data"], "data"), checked_channel_file(config["channel_file"])
    ranges, point = build(Ranges, config["ranges"], "ranges"), asked_keys(config["scenario"], given)
    asked = {
        "captures": config["captures"] is not None,
        "scenario": point,
        "ranges": changed(config["ranges"], defaults_of(Ranges)),
        "channel": config["channel"] is not None,
        "channel_file.path": file.path is not None,
    }
    for key, replaced in _REPLACES.items():
        if asked[key] and (void := [other for other in replaced if asked[other]]):
            raise InputError(f"{void[0]} has no effect, because {key} replaces it: leave one of the two out")
    if asked["captures"]:
        return Frames(load_capture(config["captures"]), sampling, config["seed"])
    banks = file.load() if asked["channel_file.path"] else None
    if point:
        scenario = ScenarioSource(config["channel_file"]).scenario(config["scenario"], point)
        for key in point:
            check_effect(key, [scenario])
        return Frames(scenario, sampling, config["seed"], banks, file.array_rows)
    if asked["channel"]:
        ranges = replace(ranges, channel={config["channel"]: 1})
    if banks is not None:
        ranges = replace(ranges, antennas=(banks["train"].antennas,) * 2, planar=0, channel={"file": 1})
    return Frames(ranges, sampling, config["seed"], banks, file.array_rows)


def _check_ranges(config: dict[str, Any], used: Ranges) -> None:
    """Refuse a range that another setting overrides or makes void."""
    asked, file = changed(config["ranges"], defaults_of(Ranges)), config["channel_file"]["path"] is not None
    low, high = asked.get("antennas", used.antennas)
    unquantised = all(bits == "none" for bits, weight in used.bits.items() if weight)
    for key, void, cause in (
        ("channel", file or config["channel"] is not None, "channel or channel_file.path replaces it"),
        ("antennas", not low <= used.antennas[0] <= high, f"the channel file has {used.antennas[0]} antennas"),
        ("planar", file and asked.get("planar"), "channel_file.array_rows states the array"),
        ("clip", unquantised or not used.quantiser.get("uniform"), "no uniform quantiser is drawn"),
        ("quantiser", unquantised, "ranges.bits draws no quantiser"),
        ("fixed_gain", unquantised and used.fixed_gain, "ranges.bits draws no quantiser"),
    ):
        if void and key in asked:
            raise InputError(f"ranges.{key} has no effect, because {cause}: leave one of the two out")
