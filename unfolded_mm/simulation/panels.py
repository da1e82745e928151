"""Channels on a stated array. Every panel faces along x, and has its own angles and its own path loss."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.simulation.channels import ChannelModel, Links, Ports
from unfolded_mm.simulation.path_loss import path_gain
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.geometry import Geometry
from unfolded_mm.system.rays import Rays


@dataclass(frozen=True)
class OnPanels:
    """``model``, drawn for each panel of ``geometry``. A link's rays are those of one panel after another."""

    model: ChannelModel
    geometry: Geometry

    def __call__(self, rng: np.random.Generator, links: int, array: tuple[int, int], *tones: Tones) -> Links:
        ports = [np.flatnonzero(self.geometry.panel == panel) for panel in range(self.geometry.panels)]
        parts = [self.model(rng, links, Ports(self.geometry.reordered(each)), *tones) for each in ports]
        channels = torch.cat([part.channels for part in parts], dim=1)[:, np.concatenate(ports).argsort()]
        if parts[0].rays is None:
            return Links(channels)
        return Links(channels, Rays(*(torch.cat(field, 1) for field in zip(*(p.rays for p in parts), strict=True))))


def draw_panel_gains(
    rng: np.random.Generator, geometry: Geometry, devices: int, min_distance_m: float, radius_m: float
) -> Tensor:
    """[panels, N], with a mean of 1 over the antennas. Panels stand evenly on a circle of half the cell's radius."""
    sites = radius_m / 2 * np.exp(2j * np.pi * np.arange(geometry.panels) / geometry.panels)
    places = radius_m * np.sqrt(rng.random(devices)) * np.exp(2j * np.pi * rng.random(devices))
    gains = path_gain(np.abs(places - sites[:, None]).clip(min_distance_m))
    return torch.from_numpy(gains / gains[geometry.panel].mean(0))
