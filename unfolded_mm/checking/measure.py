"""The cheap step: each frame's fit, and whether anything deserves a closer look."""

import math
import statistics
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.checking.design import Design
from unfolded_mm.checking.frames import Frames, mean_power
from unfolded_mm.checking.level import Level
from unfolded_mm.checking.noise import Noise, hidden
from unfolded_mm.checking.refit import refit
from unfolded_mm.checking.twins import shared_pilots
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import energies

# Frames are taken this many complex entries of H and R at a time.
_CHUNK_ENTRIES = 700_000
# A median fit in this span, and detected channels within this many dB of a power of 1, need no second look.
_USUAL_FIT, _USUAL_DB = (0.85, 1.08), 1.2
_REFITTED = 4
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
        symptoms: what looks wrong, among ``blank``, ``twins``, ``occupancy``, ``residual``, ``crowd``, ``silence``,
            ``noise`` and ``level``. A hard point has symptoms too: only ``diagnose`` tells it from a fault.
    """

    fit: Tensor
    total: np.ndarray
    blank: np.ndarray
    shared: str | None
    symptoms: frozenset[str]


def measure(capture: Capture, result: Estimate) -> Measurement:
    """Compare ``result`` with the ``capture`` that it came from, a few frames at a time."""
    with torch.inference_mode():
        found = _measure(capture, result)
    # Autograd could not use a tensor that was made in that mode.
    return replace(found, fit=found.fit.clone())


def _measure(capture: Capture, result: Estimate) -> Measurement:
    size = max(1, _CHUNK_ENTRIES // (math.prod(capture.channel_shape[1:]) + capture.R[0].numel()))
    parts, shared, symptoms = [], None, set()
    for start in range(0, capture.frames, size):
        chunk = slice(start, start + size)
        frames = Frames.of(capture if size >= capture.frames else capture.select(chunk))
        channels = result.channels[chunk].to(capture.R)
        powers = energies(channels.movedim(2, 1).flatten(2)) * (capture.devices / channels[0].numel())
        # Most estimators leave most devices at zero.
        residual = frames.residual(channels, powers.topk(int(powers.count_nonzero(1).max()), sorted=False).indices)
        parts.append(part := torch.stack((mean_power(residual), mean_power(frames.samples), frames.power)))
        if not start:
            arrays = (values.numpy(force=True) for values in (part[0], powers, result.active[chunk]))
            symptoms |= _shared_symptoms(frames, *arrays)
        if not start or len(capture.framed_pilots) > 1:
            shared = shared or shared_pilots(frames.capture)

    table = torch.cat(parts, dim=1).nan_to_num(torch.finfo(parts[0].dtype).max)
    fit, total, predicted = table.numpy(force=True).astype(float)
    blank, expected = _blank(capture.samples), capture.activity_ratio * capture.devices
    found = {
        "blank": blank.any(),
        "twins": shared is not None,
        "occupancy": abs(math.log(statistics.median(total / predicted) + 1e-30)) > 0.1,
        "crowd": result.active.numpy(force=True).sum(1).max() > 1.5 * expected + 3 * expected**0.5 + 2,
        "residual": ((fit > _POOR_FIT) | (fit > 1.5 * total)).any(),
    }
    symptoms |= {name for name, present in found.items() if present}
    return Measurement(table[0], total, blank, shared, frozenset(symptoms))


def _shared_symptoms(frames: Frames, fit: np.ndarray, powers: np.ndarray, active: np.ndarray) -> set[str]:
    """What the first frames say of the noise and the gains. ``powers`` [F, N] are those of the estimated channels."""
    if not active.any():
        return {"silence"}
    middle, off = statistics.median(fit), _power_offset(frames, powers, active)
    if frames.capture.band is not None:
        return {name for name, odd in (("noise", middle < 1 / _POOR_FIT), ("level", off > 1.5 * _USUAL_DB)) if odd}
    if _USUAL_FIT[0] < middle < _USUAL_FIT[1] and off < _USUAL_DB:
        return set()

    # Shrinkage moves both, so look again with a least-squares fit of the detected devices.
    design, activity, fits = Design.of(frames), frames.capture.activity_ratio, []
    for frame in np.argsort(-active.sum(1), kind="stable")[: min(-(-len(active) // 2), _REFITTED)]:
        strength = powers[frame] * active[frame] * design.snr[frame].numpy(force=True)
        devices = np.argsort(-strength)[: min(np.count_nonzero(strength), design.capacity)]
        fits.append(refit(design, frame, torch.from_numpy(devices).to(design.samples.device)))
    unseen = [hidden(fit, 2 * activity, fit.noise) if fit.full else hidden(fit, activity, 0.5) for fit in fits]
    level, symptoms = Level.of(fits), set() if Noise.of(fits, unseen).allows(1) else {"noise"}
    if level is None:
        return symptoms | ({"level"} if any(fit.total > _POOR_FIT for fit in fits) else set())
    return symptoms | ({"level"} if level.differs(_SIGMAS) or level.tilted(_SIGMAS) else set())


def _power_offset(frames: Frames, powers: np.ndarray, active: np.ndarray) -> float:
    """How far in dB the detected channels' power is from 1, in the median or by a trend with g."""
    db, gains = (10 * np.log10(values[active] + 1e-30) for values in (powers, frames.gains.numpy(force=True)))
    gains -= gains.sum() / len(gains)
    trend = db @ gains / math.sqrt(len(gains) * (gains @ gains + len(gains)))
    return float(max(abs(statistics.median(db.tolist())), abs(trend)))


def _blank(samples: Tensor) -> np.ndarray:
    # Two samples of each antenna settle it for nearly every frame, and spare a pass over the rest.
    start = samples[:, :, :2].numpy(force=True)
    blank = (start == start[:, :1, :1]).all((1, 2))
    for frame in np.flatnonzero(blank):
        # A few signs can all be equal by chance.
        telling = start[frame, 0, 0] == 0 or samples[frame].numel() >= 32
        blank[frame] = telling and bool((samples[frame] == samples[frame, 0, 0]).all())
    return np.asarray(blank)
