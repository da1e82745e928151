"""Damping of message passing: each angle keeps the mix of its old and its new residual that has the least power."""

from typing import NamedTuple

from torch import Tensor

from unfolded_mm.system.operator import Operator

# The least share that is renewed, and the least change in the residual over its power.
_LEAST_RENEWAL, _LEAST_CHANGE = 0.4, 1e-3


class Messages(NamedTuple):
    """The residual [F, 2, slots, G], its power [F, 1, slots or 1, G], and y plus its matched filter [F, 2, K, G]."""

    residual: Tensor
    power: Tensor
    target: Tensor


def damped(old: Messages | None, residual: Tensor, y: Tensor, operator: Operator, most: Tensor) -> Messages:
    """``old``, renewed by up to the share ``most`` [F, 1, 1, 1] with the ``residual`` at y.

    The best mix is the new residual itself, unless the two oscillate.
    """
    new = Messages(residual, operator.pooled(residual * residual), operator.adjoint(residual).add_(y))
    if old is None:
        return new
    cross = operator.pooled(old.residual * residual)
    was, both, now = (value.mean(2, keepdim=True) for value in (old.power, cross, new.power))
    best = (was - both) / (was + now - 2 * both).maximum(_LEAST_CHANGE * was + 1e-20)
    share = best.clamp(_LEAST_RENEWAL, 1) * most
    # (1 - share)^2 old + 2 share (1 - share) cross + share^2 new
    power = old.power.lerp(cross, share).lerp(cross.lerp(new.power, share), share)
    return Messages(old.residual.lerp(residual, share), power, old.target.lerp(new.target, share))
