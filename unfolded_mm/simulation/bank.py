"""Channels from a fixed set of vectors, such as a ray tracer or a measurement gives."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.simulation.channels import Links
from unfolded_mm.simulation.seeds import generator, random_phase
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.geometry import Geometry

SPLITS = {"train": 0.7, "validation": 0.1, "test": 0.2}
LEAST_VECTORS = 10


@dataclass(frozen=True, eq=False)
class ChannelBank:
    """A channel model that draws from ``vectors``, [count, M] or for OFDM [count, M, P], with a random phase.

    Attributes:
        geometry: the array that they are from, if that is stated.
    """

    vectors: Tensor
    geometry: Geometry | None = None

    @property
    def antennas(self) -> int:
        return self.vectors.shape[1]

    @property
    def subcarriers(self) -> int | None:
        return self.vectors.shape[2] if self.vectors.ndim == 3 else None

    def __call__(
        self, rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones | None = None
    ) -> Links:
        self.check_subcarriers(None if tones is None else len(tones.frequencies))
        if math.prod(array) != self.antennas:
            raise InputError(f"antennas is {math.prod(array)}, but the channel vectors have {self.antennas}: use that")
        # Going through the set in random order keeps the devices of one frame from sharing a vector.
        chosen = np.resize(rng.choice(len(self.vectors), min(links, len(self.vectors)), replace=False), links)
        return Links(self.vectors[torch.from_numpy(chosen)] * random_phase(rng, links, *(1,) * (self.vectors.ndim - 1)))

    def check_subcarriers(self, subcarriers: int | None) -> None:
        if subcarriers == self.subcarriers:
            return
        if self.subcarriers is None:
            raise InputError(
                f"subcarriers is {subcarriers}, but the channel vectors have none: "
                "give users x antennas x subcarriers, and set channel_file.subcarrier_axis"
            )
        raise InputError(f"subcarriers is {subcarriers}, but the channels have {self.subcarriers}: use that")

    def split(self) -> dict[str, "ChannelBank"]:
        """Disjoint sets for training, validation and testing. They depend on no seed, so every run agrees on them."""
        order = torch.from_numpy(generator("split").permutation(len(self.vectors)))
        ends = np.round(np.cumsum(list(SPLITS.values())) * len(order)).astype(int)
        parts = order.tensor_split(ends[:-1].tolist())
        return {name: ChannelBank(self.vectors[part], self.geometry) for name, part in zip(SPLITS, parts, strict=True)}
