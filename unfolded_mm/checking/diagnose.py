"""The careful step, for when a ``Measurement`` has a symptom: test the usual causes on a few frames."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.checking.causes.array import misread_gains, misread_positions
from unfolded_mm.checking.causes.estimator import failed_estimator, unexplained
from unfolded_mm.checking.causes.gains import wrong_gains
from unfolded_mm.checking.causes.noise_var import wrong_noise
from unfolded_mm.checking.causes.phrases import listed
from unfolded_mm.checking.causes.pilots import misread
from unfolded_mm.checking.causes.units import wrong_occupancy
from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.measure import Measurement
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture

# Causes are tested on this many frames, or on fewer if they hold this many active devices.
_FRAMES, _DEVICES = 12, 150
# Frames with this many times the usual misfit, or number of devices, are examined apart from the rest.
_ODD = 2.5


@dataclass(frozen=True)
class Diagnosis:
    """What ``diagnose`` finds.

    Attributes:
        faults: each names what is wrong and its remedy. There are none if the point is merely hard.
        explained: whether a known cause accounts for the bad fit. False if there is none, or if its cause is unknown.
        misread: whether that cause is a misreading of D, R or the array, which any correction may have imitated.
    """

    faults: tuple[str, ...] = ()
    explained: bool = False
    misread: bool = False


@torch.no_grad()
def diagnose(
    capture: Capture,
    result: Estimate,
    measurement: Measurement,
    name: str,
    guessed: frozenset[str],
    stated: Capture,
) -> Diagnosis:
    """Name what is wrong with ``capture``, or with the estimator ``name`` that gave ``result``.

    Args:
        guessed: the capture's ``guessed`` before it was calibrated.
        stated: the capture before any corrections, which may have covered for part of a mistake.
    """
    everything = torch.arange(capture.frames, device=capture.R.device)
    names, blank = everything if capture.numbers is None else capture.numbers, measurement.blank
    stated, faults = stated.updated(numbers=names), [measurement.shared] if measurement.shared else []
    if blank.any():
        where = "every frame" if blank.all() and names is everything else listed(names[blank])
        value = "constant" if capture.samples[blank].any() else "all zero"
        faults.append(f"R is {value} in {where}, so nothing was recorded: check the export, or leave out such frames")
    if fault := misread_gains(stated, result) or misread_positions(stated, result):
        return Diagnosis((*faults, fault), True, True)
    # An estimated noise_var takes up whatever the pilots do not explain, and so hides every symptom.
    troubled = "noise_var" in guessed or bool(measurement.symptoms & {"residual", "crowd"})
    if not (measurement.symptoms - {"blank", "twins"} or troubled) or blank.all():
        return Diagnosis(tuple(faults), bool(faults))
    accounted = measurement.symptoms & {"covered", "residual"} == {"covered"}  # by interferers, which are left out here
    count = min(math.ceil(_DEVICES / (capture.activity_ratio * capture.devices)), _FRAMES)
    left = measurement.fit / measurement.total.clamp_min(1e-30)

    def examine(frames: Tensor) -> Diagnosis:
        """Each test takes for granted what those before it have checked, so the first cause found is the one named."""
        frames = frames[:: math.ceil(len(frames) / count)]
        seen = Examination(capture.select(frames), guessed)
        suspect = troubled or not seen.matched
        if (suspect or "covered" in measurement.symptoms) and (fault := misread(stated.select(frames), seen)):
            return Diagnosis((fault,), True, True)
        if not seen.gaussian:
            return Diagnosis()
        strange = suspect and not (accounted and seen.matched) and unexplained(seen, left[frames])
        fault = wrong_occupancy(seen) or strange or wrong_gains(seen) or wrong_noise(seen)
        fault = fault or failed_estimator(seen, name, left[frames], result.active[frames])
        return Diagnosis((fault,), "unexplained" not in fault) if fault else Diagnosis()

    found, recorded = examine(everything[~blank]), everything[~blank]
    odd = recorded[_stand_out(measurement.fit[~blank], 1) | _stand_out(result.active[~blank].sum(1), 2 * _ODD)]
    if 0 < len(odd) < len(recorded) and not found.explained and ((few := examine(odd)).explained or not found.faults):
        found = Diagnosis(
            tuple(f"in {listed(names[odd])}, {fault}" for fault in few.faults), few.explained, few.misread
        )
    return Diagnosis((*faults, *found.faults), found.explained if found.faults else bool(faults), found.misread)


def _stand_out(values: Tensor, least: float) -> Tensor:
    """Against the lower quartile."""
    return values > _ODD * max(float(values.kthvalue((len(values) - 1) // 4 + 1).values), least)
