"""Channels on a stated array. Every panel faces along x, and has its own angles and its own path loss."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.simulation.channels import ChannelModel, Links, Ports
from unfolded_mm.simulation.path_loss import path_gain
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.geometry import Geometry


@dataclass(frozen=True)
class OnPanels:
    """``model``, drawn for each panel of ``geometry``."""

    model: ChannelModel
    geometry: Geometry

    def __call__(self, rng: np.random.Generator, links: int, array: tuple[int, int], *tones: Tones) -> Links:
        ports = [np.flatnonzero(self.geometry.panel == panel) for panel in range(self.geometry.panels)]
        panels, order = [Ports(self.geometry.reordered(each)) for each in ports], np.concatenate(ports).argsort()
        parts = [self.model(rng, links, panel, *tones) for panel in panels]
        channels = torch.cat([part.channels for part in parts], dim=1)[:, order]

        def covariance(link: int) -> Tensor:
            blocks = (part.covariance(link, panel) for part, panel in zip(parts, panels, strict=True))
            return torch.block_diag(*blocks)[order[:, None], order]

        return Links(channels, parts[0].rays and covariance)


def draw_panel_gains(
    rng: np.random.Generator, geometry: Geometry, devices: int, min_distance_m: float, radius_m: float
) -> Tensor:
    """[panels, N], with a mean of 1 over the antennas. Panels stand evenly on a circle of half the cell's radius."""
    sites = radius_m / 2 * np.exp(2j * np.pi * np.arange(geometry.panels) / geometry.panels)
    places = radius_m * np.sqrt(rng.random(devices)) * np.exp(2j * np.pi * rng.random(devices))
    gains = path_gain(np.abs(places - sites[:, None]).clip(min_distance_m))
    return torch.from_numpy(gains / gains[geometry.panel].mean(0))
