"""The cheap step: each frame's fit, and whether anything deserves a closer look."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.checking.frames import Frames, mean_power
from unfolded_mm.checking.level import Level
from unfolded_mm.checking.noise import Noise, hidden
from unfolded_mm.checking.refit import capacity, refit
from unfolded_mm.checking.twins import shared_pilots
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture

# Frames are taken this many complex entries of H and R at a time.
_CHUNK_ENTRIES = 700_000
# What all frames share is measured on one frame in this many, and on this many at most.
_ONE_IN, _MOST_SAMPLED = 4, 4
# A symptom costs only time, so it needs less evidence than a fault.
_SIGMAS = 1.0
_POOR_FIT = 2.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """What ``measure`` finds.

    Attributes:
        fit: the power that the estimate leaves of each frame's samples, over that of the stated noise, [F].
        total: the same for an estimate of zero, [F].
        blank: bool [F], the frames whose samples are all equal.
        shared: the fault, if two devices have one pilot.
        symptoms: what looks wrong, among ``blank``, ``twins``, ``occupancy``, ``residual``, ``crowd``, ``noise`` and
            ``level``. A hard operating point has symptoms too: only ``diagnose`` tells it from a fault.
    """

    fit: Tensor
    total: np.ndarray
    blank: np.ndarray
    shared: str | None
    symptoms: frozenset[str]


@torch.no_grad()
def measure(capture: Capture, result: Estimate) -> Measurement:
    """Compare ``result`` with the ``capture`` that it came from, a few frames at a time."""
    size = max(1, _CHUNK_ENTRIES // (capture.antennas * (capture.devices + capture.pilot_length)))
    parts, shared, symptoms = [], None, set()
    for start in range(0, capture.frames, size):
        chunk = slice(start, start + size)
        part = capture if size >= capture.frames else capture.select(chunk)
        frames = Frames.of(part)
        residual = frames.residual(result.channels[chunk])
        parts.append(torch.stack((mean_power(residual), mean_power(frames.samples), frames.power, _blank(part.R))))
        if not start:
            count = min(-(-capture.frames // _ONE_IN), _MOST_SAMPLED)
            symptoms |= _shared_symptoms(frames, result.channels[chunk], result.active[chunk], count)
        if not start or capture.D.ndim == 3:
            for pilots in frames.problem.pilots.matrix:
                shared = shared or shared_pilots(pilots)

    table = torch.cat(parts, dim=1).nan_to_num(torch.finfo(parts[0].dtype).max)
    fit, total, predicted, blank = table.numpy(force=True).astype(float)
    expected = capture.activity_ratio * capture.devices
    found = {
        "blank": blank.any(),
        "twins": shared is not None,
        "occupancy": abs(math.log(np.median(total / predicted) + 1e-30)) > 0.1,
        "crowd": int(result.active.sum(1).max()) > 1.5 * expected + 3 * expected**0.5 + 2,
        "residual": (fit > _POOR_FIT).any() or (fit > 1.5 * total).any(),
    }
    symptoms |= {name for name, present in found.items() if present}
    return Measurement(table[0].clone(), total, blank > 0, shared, frozenset(symptoms))


def _shared_symptoms(frames: Frames, channels: Tensor, active: Tensor, count: int) -> set[str]:
    """From a least-squares fit of the detected devices, which no estimator's shrinkage has biased."""
    activity, most, fits, unseen = frames.problem.capture.activity_ratio, capacity(frames), [], []
    for frame in active.sum(1).topk(min(count, len(active))).indices.tolist():
        devices = active[frame].nonzero()[:, 0]
        if crowded := len(devices) > most:
            strength = torch.linalg.vector_norm(channels[frame, :, devices], dim=0) * frames.snr[frame, devices].sqrt()
            devices = devices[strength.topk(most).indices]
        fits.append(fit := refit(frames, frame, devices))
        unseen.append(hidden(fit, 2 * activity, fit.noise) if crowded else hidden(fit, activity, 0.5))
    level, noise = Level.of(fits), Noise.of(fits, unseen)
    symptoms = set() if noise.allows(1) else {"noise"}
    if level is None:
        return symptoms | ({"level"} if any(fit.total > _POOR_FIT for fit in fits) else set())
    return symptoms | ({"level"} if level.differs(_SIGMAS) or level.tilted(_SIGMAS) else set())


def _blank(samples: Tensor) -> Tensor:
    # Two symbols settle it for nearly every frame, and spare a pass over the rest.
    blank = (samples[:, :, :2] == samples[:, :1, :1]).flatten(1).all(1)
    if blank.any():
        blank = (samples == samples[:, :1, :1]).flatten(1).all(1)
        # A few signs can all be equal by chance.
        blank &= (samples[:, 0, 0] == 0) | (samples[0].numel() >= 32)
    return blank.to(samples.real.dtype)
