"""Damping of message passing: each angle keeps the mix of its old and its new residual that has the least power."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.operations import kernels
from unfolded_mm.operations.elementary import at_least, clamp
from unfolded_mm.operations.kernels import Array, Kernel
from unfolded_mm.system.operator import Operator

# The least share that is renewed, and the least change in the residual over its power.
_LEAST_RENEWAL, _LEAST_CHANGE = 0.4, 1e-3


class Messages(NamedTuple):
    """The residual [F, 2, slots, G], its power [F, 1, slots or 1, G], and y plus its matched filter [F, 2, K, G]."""

    residual: Tensor
    power: Tensor
    target: Tensor


def damped(old: Messages | None, residual: Tensor, y: Tensor, operator: Operator, most: Tensor) -> Messages:
    """``old``, which may be overwritten, renewed by up to the share ``most`` [F, 1, 1, 1] with the ``residual`` at y.

    The best mix is the new residual itself, unless the two oscillate.
    """
    matched = operator.adjoint(residual)
    if old is not None and old.power.shape[2] == 1 and kernels.usable(residual, matched, y, most, *old):
        _renew(residual, matched, y, most, *(old := Messages(*(part.contiguous() for part in old))))
        return old
    new = Messages(residual, operator.pooled(residual * residual), y + matched)
    if old is None:
        return new
    cross = operator.pooled(old.residual * residual)
    was, both, now = (value.mean(2, keepdim=True) for value in (old.power, cross, new.power))
    best = (was - both) / (was + now - 2 * both).maximum(_LEAST_CHANGE * was + 1e-20)
    share = best.clamp(_LEAST_RENEWAL, 1) * most
    power = (1 - share).square() * old.power + share * (2 * (1 - share) * cross + share * new.power)
    return Messages(torch.lerp(old.residual, residual, share), power, torch.lerp(old.target, new.target, share))


@Kernel
def _renew(new: Array, matched: Array, y: Array, most: Array, residual: Array, power: Array, target: Array) -> None:
    frames, _, slots, angles = residual.shape
    for f in range(frames):
        cross, shares = np.zeros(angles, f32), np.zeros(angles, f32)
        for part in range(2):
            for t in range(slots):
                for g in range(angles):
                    cross[g] += residual[f, part, t, g] * new[f, part, t, g]
                    shares[g] += new[f, part, t, g] * new[f, part, t, g]
        limit = most[f, 0, 0, 0]
        for g in range(angles):
            was, both, now = power[f, 0, 0, g], cross[g] / f32(slots), shares[g] / f32(slots)
            best = (was - both) / at_least(was + now - f32(2) * both, f32(_LEAST_CHANGE) * was + f32(1e-20))
            shares[g] = share = clamp(best, _LEAST_RENEWAL, 1) * limit
            kept = f32(1) - share
            power[f, 0, 0, g] = kept * kept * was + share * (f32(2) * kept * both + share * now)
        for part in range(2):
            for t in range(slots):
                for g in range(angles):
                    residual[f, part, t, g] += shares[g] * (new[f, part, t, g] - residual[f, part, t, g])
            for k in range(y.shape[2]):
                for g in range(angles):
                    at = f, part, k, g
                    target[at] += shares[g] * (y[at] + matched[at] - target[at])
