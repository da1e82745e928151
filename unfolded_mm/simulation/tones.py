"""The subcarriers that a wideband channel is drawn on."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.system.planes import phasor


class Tones(NamedTuple):
    """What a channel model needs to know of an OFDM signal.

    Attributes:
        frequencies: of the P subcarriers in Hz, float64.
        path_delay: the longest delay in seconds, for the models that have no delays of their own.
    """

    frequencies: Tensor
    path_delay: float

    def response(self, delays: Tensor | np.ndarray) -> Tensor:
        """exp(-j 2 pi f tau) of each of ``delays`` [...], complex64 [..., P]."""
        cycles = torch.as_tensor(delays, dtype=torch.float64)[..., None] * self.frequencies
        return phasor((-2 * math.pi * cycles.remainder(1)).float())

    def random_paths(self, rng: np.random.Generator, links: int, paths: int) -> Tensor:
        """The responses [links, paths, P] of paths whose delays are uniform up to ``path_delay``."""
        return self.response(rng.uniform(0, self.path_delay, (links, paths)))
