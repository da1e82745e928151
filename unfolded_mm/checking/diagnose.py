"""The careful step, for when ``measure`` finds a symptom: test the usual causes on a few frames."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from unfolded_mm.checking.causes.antenna_gains import misread_gains
from unfolded_mm.checking.causes.estimator import Outcome, failed_estimator, poor_fit
from unfolded_mm.checking.causes.gains import wrong_gains
from unfolded_mm.checking.causes.noise_var import wrong_noise
from unfolded_mm.checking.causes.phrases import listed
from unfolded_mm.checking.causes.pilots import foreign_signal, misread
from unfolded_mm.checking.causes.units import wrong_occupancy
from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.measure import Measurement
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture

# Causes are tested on this many frames, or on fewer if they hold this many active devices.
_FRAMES, _DEVICES = 12, 150
# Frames with this many times the usual misfit, or number of devices, are examined apart from the rest.
_ODD = 2.5
# With no fault, a misreading is still looked for above this fit, or below this match.
_SUSPECT, _SURE = 1.3, 25.0


@dataclass(frozen=True)
class Diagnosis:
    """What ``diagnose`` finds.

    Attributes:
        faults: each names what is wrong and its remedy. There are none if the point is merely hard.
        explained: whether a known cause accounts for the bad fit. False if there is none, or if its cause is unknown.
        misread: whether that cause is a misreading of D or R, which any impairment that was found may imitate.
    """

    faults: tuple[str, ...] = ()
    explained: bool = False
    misread: bool = False


@torch.no_grad()
def diagnose(
    capture: Capture,
    result: Estimate,
    measurement: Measurement,
    name: str = "the estimator",
    guessed: frozenset[str] = frozenset(),
    numbers: np.ndarray | None = None,
    stated: Capture | None = None,
) -> Diagnosis:
    """Name what is wrong with ``capture``, or with the estimator ``name`` that gave ``result``.

    Args:
        guessed: the capture's ``guessed`` before it was calibrated.
        numbers: what its frames are called, if they are part of a longer capture.
        stated: the capture before any corrections, which may have covered for part of a mistake.
    """
    numbers = numbers if capture.numbers is None else capture.numbers.numpy(force=True)
    names = np.arange(capture.frames) if numbers is None else numbers
    faults = [measurement.shared] if measurement.shared else []
    if len(blank := np.flatnonzero(measurement.blank)):
        where = "every frame" if len(blank) == capture.frames and numbers is None else listed(names[blank])
        value = "constant" if capture.samples[blank[0], 0, 0] else "all zero"
        faults.append(f"R is {value} in {where}, so nothing was recorded: check the export, or leave out such frames")
    stated = stated or capture
    if stated.antenna_gains is not None and (fault := misread_gains(capture, result)):
        faults.append(fault)
    # An estimated noise_var takes up whatever the pilots do not explain, and so hides every symptom.
    if not (measurement.symptoms - {"blank", "twins"} or "noise_var" in guessed) or measurement.blank.all():
        return Diagnosis(tuple(faults), bool(faults))

    count = min(math.ceil(_DEVICES / (capture.activity_ratio * capture.devices)), _FRAMES)
    suspect = "noise_var" in guessed or bool(measurement.symptoms & {"pattern", "crowd"})

    def examine(frames: np.ndarray) -> Diagnosis:
        frames = frames[np.linspace(0, len(frames) - 1, min(len(frames), count)).round().astype(int)]
        seen = Examination.of(capture.select(chosen := torch.from_numpy(frames)), guessed)
        left = fit[frames] / measurement.total[frames].clip(1e-30)
        found = _causes(seen, Outcome(name, left, result.active[frames].numpy(force=True)))
        if (thorough := bool(found.faults or suspect or np.median(fit[frames]) > _SUSPECT)) or seen.match < _SURE:
            plain = seen if stated is capture else Examination.of(stated.select(chosen), guessed)
            found = Diagnosis((fault,), True, True) if (fault := misread(seen, plain, thorough)) else found
        return found

    fit, recorded = measurement.fit.numpy(force=True).astype(float), np.flatnonzero(~measurement.blank)
    found = examine(recorded)
    odd = recorded[_stand_out(fit[recorded], 1) | _stand_out(result.active.sum(1).numpy(force=True)[recorded], 5)]
    if 0 < len(odd) < len(recorded) and not found.explained and ((few := examine(odd)).explained or not found.faults):
        found = Diagnosis(tuple(f"in {listed(names[odd])}, {fault}" for fault in few.faults), few.explained)
    return Diagnosis((*faults, *found.faults), found.explained if found.faults else bool(faults), found.misread)


def _stand_out(values: np.ndarray, least: float) -> np.ndarray:
    return values > _ODD * max(float(np.quantile(values, 0.25, method="lower")), least)


def _causes(seen: Examination, outcome: Outcome) -> Diagnosis:
    """Each test takes for granted what those before it have checked, so the first cause found is the one named."""
    if not seen.gaussian:
        return Diagnosis()
    if fault := wrong_occupancy(seen):
        return Diagnosis((fault,), True)
    if fault := foreign_signal(seen):
        return Diagnosis((fault,), False)
    if seen.leaks and (fault := poor_fit(seen, outcome)):
        return Diagnosis((fault,))
    if fault := wrong_gains(seen) or wrong_noise(seen) or failed_estimator(seen, outcome):
        return Diagnosis((fault,), True)
    return Diagnosis((fault,) if (fault := poor_fit(seen, outcome)) else ())
