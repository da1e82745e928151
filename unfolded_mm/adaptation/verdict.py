"""The check of fit, for a capture whose blocks each have corrections of their own."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.adaptation.search import Found
from unfolded_mm.checking.causes.gains import wrong_gains
from unfolded_mm.checking.causes.pilots import foreign_signal, misread_pilots
from unfolded_mm.checking.diagnose import diagnose
from unfolded_mm.checking.evidence import Evidence
from unfolded_mm.checking.measure import measure
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture

_EXAMINED = 8


class Verdict:
    """Each frame is judged with its corrections, but no correction is allowed to cover for a mistake.

    Args:
        name, guessed: as for ``diagnose``.
    """

    def __init__(self, capture: Capture, name: str, guessed: frozenset[str]) -> None:
        self._capture, self._name, self._guessed = capture, name, guessed
        self._fit = capture.R.real.new_zeros(capture.frames)
        self._plain = np.ones(capture.frames, dtype=bool)
        self._faults: tuple[str, ...] = ()

    def add(self, frames: slice, found: Found) -> None:
        corrections, capture, result = found
        if not corrections:
            return
        self._plain[frames] = False
        stated, active = self._capture.select(frames), result.active[:, : self._capture.devices]
        if corrections.interference is not None and not self._faults:
            # Devices whose pilots are misread are interferers too.
            evidence = self._evidence(replace(corrections, interference=None).applied(stated))
            outnumbered = corrections.interference.any(2).sum() > active.sum()
            self._report(misread_pilots(evidence) or (foreign_signal(evidence) if outnumbered else None))
        if corrections.power is not None and not self._faults and _systematic(corrections.power, stated.g, active):
            self._report(wrong_gains(self._evidence(replace(corrections, power=None).applied(stated))))
        self._check(np.arange(self._capture.frames)[frames], capture, result)

    def on(self, result: Estimate) -> Estimate:
        """The whole capture's ``result`` with its ``fit`` and ``faults``."""
        numbers = np.flatnonzero(self._plain)
        if self._plain.all() and not self._capture.R.is_meta:
            self._check(numbers, self._capture, result)
        elif not self._plain.all():
            for part in torch.from_numpy(numbers).split(2 * _EXAMINED) if len(numbers) else ():
                rest = Estimate(result.channels[part], result.active[part], result.llr[part])
                self._check(part.numpy(), self._capture.select(part), rest)
        notes, faults = (*result.notes, *self._faults), (*result.faults, *self._faults)
        return replace(result, fit=self._fit, notes=notes, faults=faults)

    def _evidence(self, capture: Capture) -> Evidence:
        return Evidence.of(capture.select(slice(_EXAMINED)), self._guessed)

    def _report(self, fault: str | None) -> None:
        self._faults = (fault,) if fault else ()

    def _check(self, numbers: np.ndarray, capture: Capture, result: Estimate) -> None:
        measurement = measure(capture, result)
        self._fit[numbers] = measurement.fit
        if not self._faults:
            own = None if len(numbers) == self._capture.frames else numbers
            self._faults = diagnose(capture, result, measurement, self._name, self._guessed, own).faults


def _systematic(errors: Tensor, g: Tensor, active: Tensor) -> bool:
    """Whether the ``active`` devices' power ``errors`` are mostly common to all, or follow ``g``: then g is wrong."""
    logs = torch.stack((errors[active].double(), g.expand_as(errors)[active])).log()
    return logs.shape[1] > 2 and bool(logs[0].median().abs() > 1.5 * logs[0].std() or logs.corrcoef()[0, 1].abs() > 0.6)
