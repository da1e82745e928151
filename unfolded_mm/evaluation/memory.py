"""The default estimator with device memory, as a row of an evaluation."""

from dataclasses import replace

import torch

from unfolded_mm.api import estimate
from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.estimators.base import Estimate, Estimator
from unfolded_mm.estimators.remember import factored
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.registry import build_estimator, default_name
from unfolded_mm.simulation.frames import simulate, static_covariances
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.system.capture import Capture


class Remembering(Estimator):
    """``unfolded_plus``, after it has remembered earlier frames of the same static devices.

    Args:
        frames_seen: how many. With None it is given the true covariances, as factors of rank M / 2.
        scenario: the keys in which those frames differ from the ones that are scored, such as ``pilot_length``.
    """

    def __init__(self, frames_seen: int | None = None, scenario: dict | None = None) -> None:
        super().__init__()
        check_integer("frames_seen", 1 if frames_seen is None else frames_seen)
        self.frames_seen, self.changes, self.default = frames_seen, scenario or {}, build_estimator(default_name())

    def meet(self, source: Scenario | Capture, seed: int) -> None:
        """Learn the cell of ``source``, from frames that an evaluation's own seeds never draw."""
        if isinstance(source, Capture) or not source.static_devices:
            raise InputError("an estimator with memory needs simulated frames: set scenario.static_devices=true")
        earlier = simulate(replace(source, **self.changes), self.frames_seen or 1, seed)
        if self.frames_seen:
            factors = estimate(earlier, self.default, remember=True, check=False).covariance_factors
        else:
            covariances = map(static_covariances(source), range(source.devices))
            factors = torch.stack([factored(each, source.antennas // 2 + 1) for each in covariances])
        self.factors = Standard.of(earlier.updated(covariance_factors=factors)).capture.covariance_factors

    def forward(self, capture: Capture) -> Estimate:
        return self.default(capture.updated(covariance_factors=self.factors).to(capture.R.device))
