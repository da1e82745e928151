"""Devices that share a pilot, which no estimator can tell apart."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.checking.causes.phrases import named
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import energies

# Two pilots are one if their correlation is this close to 1.
_SAME = 1e-4
_GOLDEN = (math.sqrt(5) - 1) / 2


def shared_pilots(capture: Capture) -> str | None:
    """The fault, unless random pilots this short would collide as often: that is a design and no mistake."""
    heard = np.atleast_2d(capture.g.numpy(force=True) > 0)
    for frame, pilots in enumerate(capture.framed_pilots.flatten(2)):
        pairs = _twins(pilots, heard[frame] if len(heard) == len(capture.framed_pilots) else heard.min(0))
        if pairs and not _by_chance(pilots, len(pairs)):
            return (
                f"devices {named(pairs)} have the same pilot, up to a factor, and cannot be told apart: give each "
                "its own row of D, or drop one of each pair"
            )
    return None


def _twins(pilots: Tensor, heard: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of rows of ``pilots`` [N, T] that are equal but for a factor.

    Sorting by the match with one fixed vector makes neighbours of them, so no N x N matrix is formed.
    """
    norms = np.sqrt(energies(pilots).numpy(force=True)) + 1e-30
    keys = np.abs((pilots @ _probe(pilots.shape[1]).to(pilots)).numpy(force=True)) * heard / norms
    order = keys.argsort()
    keys, pairs = keys[order], set()
    # Unrelated pilots may fall between two twins.
    for gap in range(1, min(len(keys), 4)):
        near = np.flatnonzero((keys[gap:] - keys[:-gap] < 5e-6) & (keys[:-gap] > 0))
        if not len(near):
            break
        first, second = order[near], order[near + gap]
        rows = pilots.numpy(force=True)
        same = np.abs((rows[first].conj() * rows[second]).sum(1)) > (1 - _SAME) * norms[first] * norms[second]
        pairs |= {(int(min(pair)), int(max(pair))) for pair in zip(first[same], second[same], strict=True)}
    return sorted(pairs)


@lru_cache(maxsize=4)
def _probe(symbols: int) -> Tensor:
    """A vector with none of the symmetries of pilots."""
    index = np.arange(1.0, symbols + 1)
    return torch.from_numpy(np.exp(2j * np.pi * (_GOLDEN * index**3 % 1)) * (1 + _GOLDEN * index % 1))


def _by_chance(pilots: Tensor, pairs: int) -> bool:
    devices, symbols = pilots.shape
    products = pilots * pilots[:, :1].conj()
    alphabet = 4 if products.imag.abs().max() > 1e-5 * products.abs().max() else 2
    expected = devices * (devices - 1) / 2 * math.exp((1 - symbols) * math.log(alphabet))
    return expected > 1e-3 and pairs < 2 * expected + 4
