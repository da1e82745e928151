"""The cheap step: each frame's fit, and whether anything deserves a closer look."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.checking.chance import SIGMAS
from unfolded_mm.checking.pilot_collisions import shared_pilots
from unfolded_mm.estimators.base import Estimate, chunk_frames
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

# A median fit in this span needs no second look. Above the third value, or twice that in one frame, it is poor.
_LOW_FIT, _HIGH_FIT, _POOR_FIT = 0.85, 1.08, 1.2
# Nor do detected channels whose power is this near to 1, and samples this near to their expected power, in nepers.
_USUAL_POWER, _USUAL_TOTAL = 0.3, 0.1


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a result leaves of the samples, and what looks wrong.

    Attributes:
        fit: the power that the estimate leaves of each frame's samples, over that of the stated noise, [F].
        total: the same for an estimate of zero, [F].
        blank: bool [F], the frames whose samples are all equal.
        shared: the fault, if two devices have one pilot.
        symptoms: what looks wrong, among ``blank``, ``twins``, ``occupancy``, ``residual``, ``crowd``,
            ``noise``, ``level`` and ``covered``. A hard point has symptoms too: only ``diagnose`` tells it from a
            fault.
    """

    fit: Tensor
    total: Tensor
    blank: Tensor
    shared: str | None
    symptoms: frozenset[str]

    @classmethod
    def of(cls, capture: Capture, result: Estimate, powers: Tensor, covered: bool) -> "Measurement":
        """From ``Fit.powers`` of all frames. ``covered`` says that a correction may have hidden a mistake."""
        fit, total, expected = powers.nan_to_num(torch.finfo(powers.dtype).max).T
        middle, usual = float(fit.median()), capture.activity_ratio * capture.devices
        blank, shared = _blank(capture.samples), shared_pilots(capture)
        found = {
            "blank": blank.any(),
            "twins": shared,
            "covered": covered,
            "occupancy": (total / expected).median().log().abs() > _USUAL_TOTAL,
            "residual": middle > _POOR_FIT or (fit > 2 * total.clamp_max(_POOR_FIT)).any(),
            "crowd": result.active.sum(1).max() > usual + 2 * SIGMAS * math.sqrt(usual),
            "noise": not _LOW_FIT < middle < _HIGH_FIT,
            "level": _power_offset(capture, result) > _USUAL_POWER,
        }
        symptoms = frozenset(name for name, present in found.items() if present)
        return cls(fit, total, blank, shared, symptoms)


def _power_offset(capture: Capture, result: Estimate) -> float:
    """How far the logarithm of the detected channels' power is from 0, in the median or by a trend with g."""
    frames, devices = result.active[: chunk_frames(capture)].nonzero().unbind(1)
    logs = (abs2(result.channels[frames, :, devices]).flatten(1).mean(1).double() + 1e-30).log()
    gains = (capture.g.expand(capture.frames, -1)[frames, devices] + 1e-300).log()
    trend = (
        (logs * (gains - gains.mean())).mean() / (gains.var(correction=0) + 1e-2).sqrt() if len(logs) else logs.sum()
    )
    return float(logs.nanmedian().abs().maximum(trend.abs()))


def _blank(samples: Tensor) -> Tensor:
    """A few signs can all be equal by chance, but not to zero."""
    samples = samples.flatten(1)
    return (samples == samples[:, :1]).all(1) & ((samples[:, 0] == 0) | (samples.shape[1] >= 32))
