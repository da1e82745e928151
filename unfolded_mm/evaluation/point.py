"""Running every estimator on the same frames of one operating point."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded_mm.api import estimate, visible_to
from unfolded_mm.errors import check_integer, check_number
from unfolded_mm.estimators.base import Estimator
from unfolded_mm.estimators.score import score
from unfolded_mm.evaluation.records import Outcome, PointRecord
from unfolded_mm.simulation.frames import simulate
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.simulation.seeds import generator
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.grid import FourierGrid
from unfolded_mm.system.planes import abs2

_PICTURED_DEVICES = 32
PICTURE_FLOOR_DB = -30


@dataclass(frozen=True, kw_only=True)
class Budget:
    """How many frames a point gets, and how they are drawn. See conf/evaluate.yaml for each key."""

    frames: int = 64
    min_errors: int = 0
    max_frames: int = 100_000
    frames_per_cell: int = 16
    trace_frames: int = 8
    target_fpr: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("frames", "max_frames", "frames_per_cell"):
            check_integer(name, getattr(self, name), 1, 1e9)
        for name in ("min_errors", "trace_frames", "seed"):
            check_integer(name, getattr(self, name), 0)
        check_number("target_fpr", self.target_fpr, 0, 0.999)


def run_point(
    record: PointRecord,
    scenario: Scenario,
    estimators: Mapping[str, nn.Module],
    budget: Budget,
    device: str,
    advance: Callable[[int], object],
) -> None:
    """Fill ``record``, calling ``advance`` with the frames of each batch.

    A batch's seed does not depend on the point, so neighbouring points share their devices and channels and their
    curves are smooth. Only sums are kept, so memory does not grow with the frames.
    """
    record.outcomes = {name: Outcome() for name in estimators}
    keep_rays = any("rays" in getattr(estimator, "needs", ()) for estimator in estimators.values())
    # An estimator that is told the active set makes no errors to wait for.
    detectors = [record.outcomes[name] for name, model in estimators.items() if "s" not in getattr(model, "needs", ())]
    done = batch = 0
    while done < (wanted := _frames_wanted(budget, done, detectors)):
        rng = generator(budget.seed, "evaluate", batch)
        capture = simulate(scenario, min(budget.frames_per_cell, wanted - done), rng, keep_rays=keep_rays).to(device)
        assert capture.s is not None
        for name, estimator in estimators.items():
            outcome, start = record.outcomes[name], time.perf_counter()
            result = estimate(capture, estimator)
            outcome.seconds += time.perf_counter() - start
            outcome.score += score(result, capture)
            outcome.roc.add(result.llr, capture.s)
            if not batch and budget.trace_frames:
                outcome.trace = _trace(estimator, capture.select(slice(budget.trace_frames)))
                outcome.picture = _picture(result.channels, capture)
        if not batch and budget.trace_frames and capture.H is not None:
            record.picture = _picture(capture.H, capture)
        done, batch = done + capture.frames, batch + 1
        advance(capture.frames)


def _frames_wanted(budget: Budget, done: int, detectors: list[Outcome]) -> int:
    short = any(outcome.score.misses + outcome.score.false_alarms < budget.min_errors for outcome in detectors)
    return max(budget.frames, budget.max_frames) if short and done >= budget.frames else budget.frames


@torch.no_grad()
def _trace(estimator: nn.Module, capture: Capture) -> list[float]:
    visible = visible_to(estimator, capture)
    results = estimator.trace(visible) if isinstance(estimator, Estimator) else [estimator(visible)]
    values = (score(result, capture).nmse_db for result in results)
    # A run that overflows on the way is drawn at the top of the chart.
    return [value if value < 50 else 50.0 for value in values if value is not None]


def _picture(channels: Tensor, capture: Capture) -> list[list[int]]:
    """Angular power in dB of the first frame's active devices and, below them, a few silent ones."""
    assert capture.s is not None
    rows = min(int(capture.s[0].sum()) + 4, _PICTURED_DEVICES)
    devices = capture.s[0].argsort(descending=True, stable=True)[:rows]
    by_subcarrier = torch.atleast_3d(channels[0])[:, devices].movedim(0, -1)
    power = abs2(FourierGrid(capture.array).analyse(by_subcarrier)).mean(1)
    return torch.fft.fftshift(10 * power.log10(), dim=1).clamp_min(PICTURE_FLOOR_DB).round().long().tolist()
