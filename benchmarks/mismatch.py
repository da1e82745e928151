"""Correct captures from a perfect receiver, with pilots, channels and arrays unlike those of training."""

import math
import statistics
import warnings
from collections.abc import Callable, Mapping
from importlib.util import find_spec

import numpy as np
import torch

import unfolded_mm as um
from unfolded_mm.simulation.channels import ChannelModel, Links, line_of_sight
from unfolded_mm.simulation.pilots import PILOTS
from unfolded_mm.simulation.seeds import complex_normal, generator
from unfolded_mm.tables import table

CAPTURES, FRAMES = 200, 8
RIVALS = ("angular_gamp", "hygamp", "gturbo", "mm")


def _sparse(rng: np.random.Generator, devices: int, length: int) -> np.ndarray:
    used = rng.random((devices, length)).argsort(1) < max(length // 5, 6)
    return PILOTS["qpsk"](rng, devices, length) * used / used.mean() ** 0.5


ODD_PILOTS: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "qpsk": PILOTS["qpsk"],
    "zadoff_chu": PILOTS["zadoff_chu"],
    "sparse": _sparse,
    "on-off": lambda rng, devices, length: (rng.random((devices, length)) < 0.5) * 2**0.5 + 0j,
    "close tones": lambda _, devices, length: np.exp(2j * np.pi * np.outer(range(devices), range(length)) / devices),
}


def _paths(places: Callable[[np.random.Generator, int], np.ndarray]) -> Callable[[np.random.Generator], ChannelModel]:
    """Six clusters of ten rays, on an array that the capture does not state. ``places`` are [M, 2], in wavelengths."""

    def model_for(site: np.random.Generator) -> ChannelModel:
        seed = site.integers(2**32)

        def model(rng: np.random.Generator, links: int, array: tuple[int, int]) -> Links:
            angles = rng.normal(rng.normal(rng.uniform(-1, 1, (links, 1, 1)), 0.2, (links, 6, 1)), 0.04, (links, 6, 10))
            powers = rng.dirichlet(np.ones(6), links)[..., None] / 10
            directions = np.stack((np.sin(angles), np.cos(angles)), -1) @ places(generator(seed), math.prod(array)).T
            rays = np.exp(2j * np.pi * (rng.random((links, 6, 10, 1)) - directions)) * powers[..., None] ** 0.5
            return Links(torch.from_numpy(rays.sum((1, 2))).to(torch.complex64))

        return model

    return model_for


def _crowd(site: np.random.Generator) -> ChannelModel:
    centre, spread = site.uniform(-0.7, 0.7), site.choice([0, 0.01, 0.03])

    def model(rng: np.random.Generator, links: int, array: tuple[int, int]) -> Links:
        phases = rng.normal(centre, spread, (links, 1)) * np.arange(math.prod(array)) + 2 * rng.random((links, 1))
        return Links(torch.from_numpy(np.exp(-1j * np.pi * phases)).to(torch.complex64))

    return model


def _room(site: np.random.Generator) -> ChannelModel:
    """Like a measured site: a covariance of falling eigenvalues, with no relation to the angles."""
    seed, decay = site.integers(2**32), site.uniform(0.5, 2)

    def model(rng: np.random.Generator, links: int, array: tuple[int, int]) -> Links:
        antennas = math.prod(array)
        root = complex_normal(generator(seed), antennas, antennas) * torch.arange(1, antennas + 1)[:, None] ** -decay
        return Links(complex_normal(rng, links, antennas) @ root * (antennas**0.5 / root.norm()))

    return model


ODD_CHANNELS: dict[str, Callable[[np.random.Generator], str | ChannelModel]] = {
    "3GPP": lambda site: str(site.choice(["uma", "umi"] if find_spec("sionna") else ["urban_macro_15", "urban_micro"])),
    "few rays": lambda site: str(site.choice(["clusters", "near_field"])),
    "rayleigh": lambda _: "rayleigh",
    "rician": lambda _: "rician",
    "line of sight": lambda _: line_of_sight,
    "a crowd": _crowd,
    "a room": _room,
    "a ring": _paths(lambda _, m: m / (4 * np.pi) * np.exp(2j * np.pi * np.arange(m) / m).view(float).reshape(m, 2)),
    "an uneven line": _paths(lambda site, m: np.stack((site.uniform(0.4, 1, m).cumsum(), np.zeros(m)), 1)),
}


def drawn(
    seed: tuple[str, int], frames: int = FRAMES, channels: Mapping[str, Callable] = ODD_CHANNELS
) -> tuple[dict, um.Capture]:
    """A capture, and what was drawn for it."""
    rng = generator(*seed)
    kind, channel, devices = (rng.choice(list(among)).item() for among in (ODD_PILOTS, channels, (64, 100, 200)))
    length, active, model = int(rng.integers(23, 98)), int(rng.integers(3, 21)), channels[channel](rng)
    point = {
        "antennas": getattr(model, "antennas", rng.choice([32, 64, 64, 128]).item()),
        "devices": devices,
        "pilot_length": length,
        "activity": active / devices,
        "bits": int(rng.integers(1, 4)),
        "snr_db": int(rng.integers(-5, 26)),
    }
    scenario = um.Scenario(**point, quantiser="uniform", channel=model, pilots=ODD_PILOTS[kind](rng, devices, length))
    return {"pilots": kind, "channel": channel, **point}, um.simulate(scenario, frames, rng)


def mismatch() -> None:
    """How far the default is ahead of the best rival, by kind of pilots and of channel."""
    warnings.simplefilter("ignore", um.EstimationWarning)
    rows = []
    for index in range(CAPTURES):
        point, capture = drawn(("mismatch, for evaluation", index))
        rivals = [um.score(um.estimate(capture, name, adapt="off", check=False), capture).nmse_db for name in RIVALS]
        result = um.estimate(capture)
        invented = any("found and corrected" in note for note in result.notes)
        error, off = (um.score(each, capture).nmse_db for each in (result, um.estimate(capture, adapt="off")))
        rows.append((point, min(rivals) - error, error > off + 0.5, bool(result.faults), invented))

    def summary(name: str, among: list) -> list[str]:
        _, leads, *flags = zip(*among, strict=True)
        counts = len(leads), *(sum(lead < -db for lead in leads) for db in (0, 0.3, 3)), *map(sum, flags)
        return [name, f"{statistics.median(leads):.2f}", f"{min(leads):.2f}", *map(str, counts)]

    groups = {name: [row for row in rows if name in row[0].values()] for name in (*ODD_PILOTS, *ODD_CHANNELS)}
    header = ["", "median lead, dB", "least", "captures", "behind", "by 0.3 dB", "by 3 dB"]
    header += ["0.5 dB behind off", "faults", "invented"]
    print(table(header, [summary(name, among) for name, among in (groups | {"all": rows}).items()]))
