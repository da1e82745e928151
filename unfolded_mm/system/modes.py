"""Frequency modes: the few responses that make up any channel whose delays are short.

They are the leading eigenvectors of a channel's covariance over subcarriers. A wide band is cut into blocks with modes
of their own, so that time and memory grow in proportion to the subcarriers.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from unfolded_mm.system.band import Band

# The prior on delays, from min_delay at 0 to max_delay at 1, has four parts. Most is an exponential of this decay.
_DECAY = 0.4
# Direct paths on time lie at 0, and a few come just before it. Without these two, 0 would be the worst delay to have.
_ON_TIME, _EARLY, _EARLY_DECAY = 0.1, 0.02, 0.05
# Urban channels keep about this much power past the normal prefix, which would otherwise be an error floor.
_LATE, _LATE_DECAY = 0.01, 0.6
# A block is at most this many times 1 / max_delay wide, and has at most this many subcarriers.
_WIDEST, _MOST_SUBCARRIERS = 5.0, 256
# Modes are kept until they leave less than this share of the prior's power, which is about -39 dB of what lies from 0
# to 1. For each 10 dB that the signal has above _CLEAN, they leave a tenth of that, down to a thousandth.
_NEGLECTED, _CLEAN, _FINEST = 2e-3, 1e3, 3


@dataclass(frozen=True, eq=False)
class Modes:
    """B blocks of W places each, and the L modes of every block.

    Attributes:
        places: the place b W + w of each subcarrier, [P]. A block with fewer than W leaves places spare.
        responses: complex128 [B, W, L]. A channel is these times independent coefficients of unit variance.
    """

    band: Band
    places: Tensor
    responses: Tensor

    @property
    def count(self) -> int:
        """B L."""
        return self.responses.shape[0] * self.responses.shape[2]

    def to_blocks(self, values: Tensor, dim: int) -> Tensor:
        """[..., P, ...] to [..., B W, ...], with zeros in the spare places."""
        shape = list(values.shape)
        shape[dim] = math.prod(self.responses.shape[:2])
        return values.new_zeros(shape).index_copy_(dim, self.places.to(values.device), values)

    def from_blocks(self, values: Tensor, dim: int) -> Tensor:
        return values.index_select(dim, self.places.to(values.device))


def modes_of(band: Band, snr: float = 0.0) -> Modes:
    """The modes that a signal needs if it is ``snr`` times its noise and distortion."""
    decades = math.ceil(math.log10(min(max(snr / _CLEAN, 1), 10**_FINEST)))
    return _modes(band, _NEGLECTED / 10**decades)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _modes(band: Band, neglected: float) -> Modes:
    bins, order = torch.tensor(band.bins, device="cpu").sort()
    blocks = bins.split(1 if band.independent else _block_sizes(bins.tolist(), band.reach))
    lengths = bins.new_tensor([len(block) for block in blocks])
    used = torch.arange(int(lengths.max()), device=bins.device) < lengths[:, None]
    padded = torch.nn.utils.rnn.pad_sequence(list(blocks), batch_first=True).double()
    covariance = correlation((padded[:, :, None] - padded[:, None]) * band.reach) * used[:, :, None] * used[:, None]
    powers, vectors = (part.flip(-1) for part in torch.linalg.eigh(covariance))
    left = 1 - powers.cumsum(1) / lengths[:, None]
    count = int((left > neglected).sum(1).max()) + 1
    places = used.flatten().nonzero()[:, 0][order.argsort()]
    if band.min_delay:
        vectors = vectors * torch.exp(-2j * math.pi * band.min_delay * band.spacing * padded)[..., None]
    return Modes(band, places, (vectors * powers.relu().sqrt()[:, None])[..., :count])


def correlation(distance: Tensor) -> Tensor:
    """E[H(f + df) conj(H(f))] under the prior, for ``distance`` = df max_delay."""
    turn = 2j * math.pi * distance
    within = (1 - torch.exp(-1 / _DECAY - turn)) / ((1 + _DECAY * turn) * (1 - math.exp(-1 / _DECAY)))
    early, late = 1 / (1 - _EARLY_DECAY * turn), torch.exp(-turn) / (1 + _LATE_DECAY * turn)
    return (1 - _ON_TIME - _EARLY - _LATE) * within + _ON_TIME + _EARLY * early + _LATE * late


def _block_sizes(bins: list[int], reach: float) -> list[int]:
    """Cut sorted ``bins`` into the fewest blocks that are narrow enough, and as evenly as that allows."""

    def cut(most: int) -> list[int]:
        sizes, first = [0], bins[0]
        for index in bins:
            if sizes[-1] == most or (index - first) * reach > _WIDEST:
                sizes, first = [*sizes, 0], index
            sizes[-1] += 1
        return sizes

    fewest = len(cut(_MOST_SUBCARRIERS))
    evener = (cut(most) for most in range(-(-len(bins) // fewest), _MOST_SUBCARRIERS + 1))
    return next(sizes for sizes in evener if len(sizes) == fewest)
