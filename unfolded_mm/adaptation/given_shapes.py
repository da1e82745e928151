"""A user's estimator sees D and g in the shapes that the user gave.

Frequency offsets give each frame its own D, and power errors its own g, so it is then run frame by frame.
Interferers would be more devices, so they are left uncorrected.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import nn

from unfolded_mm.estimators.base import Estimate, all_built_in, built_in
from unfolded_mm.estimators.stack import Stack
from unfolded_mm.system.capture import Capture

BY_FRAME = ("channels", "active", "llr", "redone")


def takes_any_shape(estimator: nn.Module) -> bool:
    """The package's estimators do, and so does its stack around a user's prior, which sees neither D nor g."""
    return built_in(estimator) if isinstance(estimator, Stack) else all_built_in(estimator)


def parts_for(estimator: nn.Module, corrected: Capture, given: Capture) -> list[Capture]:
    """``corrected``, whole or frame by frame, as ``estimator`` is to see it. ``given`` is without the corrections."""
    if takes_any_shape(estimator) or (corrected.D.ndim, corrected.g.ndim) == (given.D.ndim, given.g.ndim):
        return [corrected]
    first, frames = given[0], (corrected[frame] for frame in range(corrected.frames))
    return [each.updated(D=each.D.reshape_as(first.D), g=each.g.reshape_as(first.g)) for each in frames]


def joined(parts: Sequence[Estimate]) -> Estimate:
    """The estimates of those parts as one."""
    if len(parts) == 1:
        return parts[0]
    names = [name for name in BY_FRAME if getattr(parts[0], name) is not None]
    arrays = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], notes=sum((part.notes for part in parts), ()), **arrays)  # type: ignore[arg-type]
