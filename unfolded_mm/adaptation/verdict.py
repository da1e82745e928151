"""The check of fit, for a capture whose blocks each have corrections of their own."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.found import Found
from unfolded_mm.checking.diagnose import Diagnosis, diagnose
from unfolded_mm.checking.measure import Measurement, Meter, measure
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture


class Verdict:
    """Each frame is judged with its corrections, but no correction is allowed to cover for a mistake.

    Args:
        name, guessed: as for ``diagnose``.

    Attributes:
        imitated: whether a known mistake is behind the power errors and interferers that were found.
        misread: whether D or R is misread, so that nothing that was found means anything.
    """

    def __init__(self, capture: Capture, name: str, guessed: frozenset[str]) -> None:
        self._capture, self._name, self._guessed = capture, name, guessed
        self._fit = capture.R.real.new_zeros(capture.frames)
        self._plain = np.ones(capture.frames, dtype=bool)
        self._meter = Meter()  # of the frames with no corrections
        self._faults: tuple[str, ...] = ()
        self.imitated = self.misread = False

    def add(self, frames: slice, found: Found) -> None:
        corrections, capture, result = found
        numbers, meter = np.arange(self._capture.frames)[frames], Meter() if corrections else self._meter
        meter.add(numbers, found.residual)
        if not corrections:
            return
        self._plain[frames] = False
        measurement = meter.measurement()
        self._fit[numbers] = measurement.fit
        if self._faults:
            return
        corrected = self._diagnosis(numbers, capture, result, measurement, self._capture.select(frames))
        self._faults, self.misread = corrected.faults, corrected.misread
        if corrections.power is None and corrections.interference is None:
            return
        # These two can imitate a wrong g and misread pilots, so the frames are examined without them as well.
        stated = replace(corrections, power=None, interference=None).applied(self._capture.select(frames))
        result = corrections.undone(result, stated.devices)
        if self._faults or _systematic(corrections.power, stated.g, result.active) or _outnumbered(corrections, result):
            plain = self._diagnosis(numbers, stated, result, measure(stated, result), self._capture.select(frames))
            self.imitated, self.misread = plain.explained, self.misread or plain.misread
            self._faults = self._faults if corrected.explained and not plain.explained else plain.faults or self._faults

    def on(self, result: Estimate) -> Estimate:
        """The whole capture's ``result`` with its ``fit`` and ``faults``."""
        if len(numbers := np.flatnonzero(self._plain)):
            plain = slice(None) if self._plain.all() else torch.from_numpy(numbers)
            self._fit[plain] = (measurement := self._meter.measurement()).fit
            frames = self._capture.select(plain), result.select(plain)
            self._faults = self._faults or self._diagnosis(numbers, *frames, measurement).faults
        notes, faults = (*result.notes, *self._faults), (*result.faults, *self._faults)
        return replace(result, fit=self._fit, notes=notes, faults=faults)

    def _diagnosis(
        self, numbers: np.ndarray, capture: Capture, result: Estimate, seen: Measurement, stated: Capture | None = None
    ) -> Diagnosis:
        names = None if len(numbers) == self._capture.frames else numbers
        return diagnose(capture, result, seen, self._name, self._guessed, names, stated)


def _systematic(errors: Tensor | None, g: Tensor, active: Tensor) -> bool:
    """Whether the ``active`` devices' power ``errors`` are mostly common to all, or follow ``g``: then g is wrong."""
    if errors is None or active.sum() < 3:
        return False
    logs = torch.stack((errors[active].double(), g.expand_as(errors)[active])).log()
    return bool(logs[0].median().abs() > 1.5 * logs[0].std() or logs.corrcoef()[0, 1].abs() > 0.6)


def _outnumbered(corrections: Corrections, result: Estimate) -> bool:
    """Whether there are more interferers than devices."""
    return corrections.interference is not None and bool(corrections.interference.any(2).sum() > result.active.sum())
