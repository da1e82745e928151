"""Devices that share a pilot, which no estimator can tell apart."""

import math

import torch
from torch import Tensor

from unfolded_mm.checking.causes.phrases import named
from unfolded_mm.checking.chance import FALSE_ALARM, chance
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, chirps, unit_rows

# Two pilots are one if their squared correlation is this close to 1.
_SAME = 2e-4


def shared_pilots(capture: Capture) -> str | None:
    """The fault, unless random pilots this short would collide as often: that is a design and no mistake.

    Sorting by the match with one fixed vector makes neighbours of equal pilots, so no N x N matrix is formed.
    """
    heard = torch.atleast_2d(capture.g).amin(0) > 0
    for pilots in capture.framed_pilots.flatten(2):
        rows = unit_rows(pilots) * heard[:, None]
        order = abs2(rows @ chirps((2, rows.shape[1]), rows)[1]).argsort()
        pairs = torch.stack((order[:-1], order[1:]), dim=1)
        pairs = pairs[abs2(torch.linalg.vecdot(*rows[pairs].unbind(1))) > 1 - _SAME]
        if len(pairs) and not _by_chance(pilots, len(pairs)):
            return (
                f"devices {named(sorted(pairs.sort().values.tolist()))} have the same pilot, up to a factor, and "
                "cannot be told apart: give each its own row of D, or drop one of each pair"
            )
    return None


def _by_chance(pilots: Tensor, pairs: int) -> bool:
    """For random BPSK or QPSK."""
    products = pilots * pilots[:, :1].conj()
    alphabet = 4 if products.imag.abs().max() > _SAME * products.abs().max() else 2
    expected = math.comb(len(pilots), 2) * math.exp((1 - pilots.shape[1]) * math.log(alphabet))
    return expected > FALSE_ALARM and pairs < (expected + 1) * chance(expected + 1)
