"""3GPP TR 38.901 urban macro and micro channels, through Sionna (the ``sionna`` extra)."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.constants import speed_of_light

from unfolded_mm.errors import InputError
from unfolded_mm.simulation.channels import Links, Ports, by_rows, gram, rayleigh
from unfolded_mm.simulation.tones import Tones

SCENARIOS = ("uma", "umi")
_CARRIER_HZ = 3.5e9
# Sionna holds every ray at every antenna at once, so links are drawn in blocks of this many antennas in all.
_ANTENNAS_AT_ONCE = 8192


@dataclass(frozen=True)
class Tr38901:
    """Uplink channels at 3.5 GHz from one sector, with omnidirectional, vertically polarised elements.

    Indoor and line-of-sight states are drawn as the standard says. Path loss and shadowing are off, as they belong
    to the gain g. Devices stand upright: tilted at random, they would lose half their power to the other polarisation.
    """

    scenario: str

    def __call__(
        self, rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None
    ) -> Links:
        antennas = math.prod(array)
        if not links:
            return rayleigh(rng, 0, array, tones)
        block = max(_ANTENNAS_AT_ONCE // antennas, 1)
        with self._seeded(int(rng.integers(2**63))):
            blocks = [self._draw(min(block, links - done), array, tones) for done in range(0, links, block)]
        channels = torch.cat([each.channels for each in blocks])
        return Links(channels, lambda link: blocks[link // block].covariance(link % block, array))

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        """Give Sionna generators of our own for a while, and then hand back the caller's, as far on as they were."""
        # Sionna seeds torch's global generators, both on import and with its own seed.
        with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
            try:
                from sionna.phy import config
            except ImportError as error:
                raise InputError(f"channel={self.scenario} needs Sionna: install the extra, as '.[sionna]'") from error
            # Setting the earlier seed again would rewind them. A new seed replaces the objects, so they can be kept.
            earlier = dict(vars(config))
            try:
                config.seed = seed
                yield
            finally:
                vars(config).update(earlier)

    def _draw(self, links: int, array: tuple[int, int], tones: Tones | None) -> Links:
        from sionna.phy.channel import gen_single_sector_topology, tr38901

        on_cpu = {"precision": "single", "device": "cpu"}
        device, station = (
            tr38901.AntennaArray(*shape, "single", "V", "omni", _CARRIER_HZ, **on_cpu) for shape in ((1, 1), array)
        )
        if isinstance(array, Ports):
            station, ports = _stated(tr38901.AntennaArray, array, on_cpu)
        kind = tr38901.UMa if self.scenario == "uma" else tr38901.UMi
        model = kind(_CARRIER_HZ, "low", device, station, "uplink", False, False, **on_cpu)
        # One device per drop, so that links are independent.
        position, mast, orientation, *others = gen_single_sector_topology(links, 1, self.scenario, **on_cpu)
        model.set_topology(position, mast, torch.zeros_like(orientation), *others)
        gains, delays = (torch.as_tensor(part) for part in model(1, 1.0))
        paths = gains.reshape(links, station.num_ant, -1)
        paths = paths[:, ports] if isinstance(array, Ports) else by_rows(paths, array)
        channels = paths.sum(-1) if tones is None else paths @ tones.response(delays.reshape(links, -1))
        return Links(channels, lambda link: gram(paths[link].T))


def _stated(make: Any, array: Ports, on_cpu: dict[str, str]) -> tuple[Any, np.ndarray]:
    """Sionna's array with the stated positions, and which of its ports those are. Polarisations are +-45 degrees."""
    geometry, count = array.geometry, array[1]
    labels = np.unique(geometry.polarisation, return_inverse=True)[1]
    if labels.max() > 1:
        raise InputError("antenna_polarisation has over two labels on a panel, and TR 38.901 has two polarisations")
    station = make(1, count, *(("dual", "cross") if labels.any() else ("single", "V")), "omni", _CARRIER_HZ, **on_cpu)
    # Sionna offers only even panels, and the opposite sign of phase.
    metres = -torch.from_numpy(geometry.positions).float().repeat(labels.max() + 1, 1) * (speed_of_light / _CARRIER_HZ)
    station.ant_pos.copy_(metres)
    return station, np.arange(count) + count * labels
