"""Devices that share a pilot, which no estimator can tell apart."""

import math

import numpy as np
import torch
from torch import Tensor

# Two pilots are one if their correlation is this close to 1.
_SAME = 1e-4
_LISTED = 5
_GOLDEN = (math.sqrt(5) - 1) / 2


def _twins(pilots: Tensor) -> list[tuple[int, int]]:
    """Pairs of unit columns of ``pilots`` [T, N] that are equal but for a phase.

    Sorting by the match with one fixed vector makes neighbours of them, so no N x N matrix is formed.
    """
    index = np.arange(1, len(pilots) + 1)
    probe = np.exp(2j * np.pi * (_GOLDEN * index**3 % 1)) * (1 + _GOLDEN * index % 1)
    keys = np.abs((torch.from_numpy(probe).to(pilots) @ pilots).numpy(force=True))
    order = keys.argsort(kind="stable")
    keys, pairs = keys[order], set()
    # Unrelated pilots may fall between two twins.
    for gap in range(1, min(len(keys), 4)):
        near = np.flatnonzero((keys[gap:] - keys[:-gap] < 2e-5) & (keys[:-gap] > 0))
        if not len(near):
            break
        first, second = order[near], order[near + gap]
        same = torch.linalg.vecdot(pilots[:, first], pilots[:, second], dim=0).abs().numpy(force=True) > 1 - _SAME
        pairs |= {(int(min(pair)), int(max(pair))) for pair in zip(first[same], second[same], strict=True)}
    return sorted(pairs)


def shared_pilots(pilots: Tensor) -> str | None:
    """The fault, unless random pilots this short would collide as often: that is a design and no mistake."""
    if not (pairs := _twins(pilots)):
        return None
    symbols, devices = pilots.shape
    alphabet = 2 if not (pilots * pilots[:1].conj()).imag.abs().gt(1e-6).any() else 4
    expected = devices * (devices - 1) / 2 * math.exp((1 - symbols) * math.log(alphabet))
    if expected > 1e-3 and len(pairs) < 2 * expected + 4:
        return None
    listed = ", ".join(f"{first} and {second}" for first, second in pairs[:_LISTED])
    return (
        f"devices {listed}{', ...' * (len(pairs) > _LISTED)} have the same pilot, up to a factor, and cannot be told "
        "apart: give each its own row of D, or drop one of each pair"
    )
