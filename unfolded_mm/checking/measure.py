"""The cheap step: each frame's fit, and whether anything deserves a closer look."""

import math
import statistics
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.checking.frames import Frames, mean_power
from unfolded_mm.checking.noise import Noise, hidden
from unfolded_mm.checking.patterns import patterned
from unfolded_mm.checking.pilot_collisions import shared_pilots
from unfolded_mm.checking.received_power import Level
from unfolded_mm.checking.refit import refit
from unfolded_mm.checking.regression import Design
from unfolded_mm.checking.residual import Residual
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture

# Frames are taken this many complex entries of H and R at a time.
_CHUNK_ENTRIES = 700_000
# A median fit in this span, and detected channels within this many dB of a power of 1, need no second look.
_USUAL_FIT, _USUAL_DB = (0.85, 1.08), 1.2
_USUAL_OFDM_FIT, _REFITTED = 1.3, 4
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
            ``noise``, ``level`` and ``pattern``. A hard point has symptoms too: only ``diagnose`` tells it from a
            fault.
    """

    fit: Tensor
    total: np.ndarray
    blank: np.ndarray
    shared: str | None
    symptoms: frozenset[str]


@torch.no_grad()
def measure(capture: Capture, result: Estimate) -> Measurement:
    """Compare ``result`` with the ``capture`` that it came from."""
    meter = Meter()
    meter.add(np.arange(capture.frames), Residual(capture, result))
    return meter.measurement()


class Meter:
    """Gathers a ``Measurement`` from blocks of frames."""

    def __init__(self) -> None:
        self._numbers: list[np.ndarray] = []
        self._tables: list[Tensor] = []
        self._blank: list[np.ndarray] = []
        self._shared: str | None = None
        self._symptoms: set[str] = set()

    def add(self, numbers: np.ndarray, residual: Residual) -> None:
        """Take the frames with these ``numbers``. Many are taken a few at a time."""
        capture, result = residual.capture, residual.result
        size = max(1, _CHUNK_ENTRIES // (math.prod(capture.channel_shape[1:]) + capture.R[0].numel()))
        if capture.frames > size and not residual.begun:
            for chunk in (slice(start, start + size) for start in range(0, capture.frames, size)):
                self.add(numbers[chunk], Residual(capture.select(chunk), result.select(chunk)))
            return
        frames, active = Frames.of(residual.problem), result.active.numpy(force=True)
        left = frames.less(residual.prediction())
        table = torch.stack((mean_power(left), mean_power(frames.samples), frames.power))
        if not self._tables:
            fit, powers = table[0].numpy(force=True), residual.powers.numpy(force=True)
            self._symptoms |= _shared_symptoms(frames, fit, powers, active)
            if capture.band is not None and patterned(frames.samples - left, left, capture.band):
                self._symptoms.add("pattern")
        if not self._tables or capture.D.ndim == capture.R.ndim:
            self._shared = self._shared or shared_pilots(capture)
        expected = capture.activity_ratio * capture.devices
        if active.sum(1).max() > 1.5 * expected + 3 * expected**0.5 + 2:
            self._symptoms.add("crowd")
        self._numbers.append(numbers)
        self._tables.append(table)
        self._blank.append(_blank(capture.samples))

    def measurement(self) -> Measurement:
        """Of all frames so far, in the order of their numbers."""
        order, table = np.concatenate(self._numbers).argsort(), torch.cat(self._tables, dim=1)
        table, blank = table[:, order].nan_to_num(torch.finfo(table.dtype).max), np.concatenate(self._blank)[order]
        fit, total, predicted = table.numpy(force=True).astype(float)
        found = {
            "blank": blank.any(),
            "twins": self._shared is not None,
            "occupancy": abs(math.log(statistics.median(total / predicted) + 1e-30)) > 0.1,
            "residual": ((fit > _POOR_FIT) | (fit > 1.5 * total)).any(),
        }
        symptoms = self._symptoms | {name for name, present in found.items() if present}
        return Measurement(table[0], total, blank, self._shared, frozenset(symptoms))


def _shared_symptoms(frames: Frames, fit: np.ndarray, powers: np.ndarray, active: np.ndarray) -> set[str]:
    """What the first frames say of the noise and the gains. ``powers`` [F, N] are those of the estimated channels."""
    if not active.any():
        return {"silence"}
    middle, off = statistics.median(fit), _power_offset(frames, powers, active)
    if frames.capture.band is not None:
        return {
            name
            for name, odd in (("noise", not 1 / _POOR_FIT < middle < _USUAL_OFDM_FIT), ("level", off > 1.5 * _USUAL_DB))
            if odd
        }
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
