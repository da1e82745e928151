"""Running every estimator on the same frames of one operating point."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_mm.adaptation.blocks import adapted, kinds_of
from unfolded_mm.adaptation.model import ChannelModel
from unfolded_mm.adaptation.runner import Runner, parts_for, takes_any_shape
from unfolded_mm.api import estimate, visible_to
from unfolded_mm.errors import check_integer, check_number
from unfolded_mm.estimators.base import Estimate, Estimator, declares, joined
from unfolded_mm.estimators.held_out import hidden_symbols, log_likelihood, split
from unfolded_mm.estimators.score import Score, score
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.evaluation.memory import Remembering
from unfolded_mm.evaluation.records import Outcome, PointRecord
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.registry import build_estimator, default_name
from unfolded_mm.simulation.frames import simulate
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.simulation.seeds import generator
from unfolded_mm.system.capture import Capture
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
    adapt: str | Sequence[str] | bool = "auto"

    def __post_init__(self) -> None:
        for name in ("frames", "max_frames", "frames_per_cell"):
            check_integer(name, getattr(self, name), 1, 1e9)
        for name in ("min_errors", "trace_frames", "seed"):
            check_integer(name, getattr(self, name), 0)
        check_number("target_fpr", self.target_fpr, 0, 0.999)
        kinds_of(self.adapt)


def run_point(
    record: PointRecord,
    source: Scenario | Capture,
    estimators: Mapping[str, nn.Module],
    budget: Budget,
    device: str,
    advance: Callable[[int], object],
) -> None:
    """Fill ``record`` from simulated or stored frames, calling ``advance`` with the frames of each batch.

    A batch's seed does not depend on the point, so neighbouring points share their devices and channels and their
    curves are smooth. With no ground truth, the seed picks the pilot symbols that are hidden and then predicted.
    """
    record.outcomes = {name: Outcome() for name in estimators}
    needs = {name: getattr(estimator, "needs", ()) for name, estimator in estimators.items()}
    keep_rays = any("rays" in each for each in needs.values())
    # An estimator that is told the active set makes no errors to wait for.
    detectors = [outcome for name, outcome in record.outcomes.items() if "s" not in needs[name]]
    suspect = isinstance(source, Capture) or source.impaired or callable(source.channel)
    for estimator in estimators.values():
        if isinstance(estimator, Remembering):
            estimator.meet(source, budget.seed)
    done = batch = 0
    while (count := min(budget.frames_per_cell, _frames_left(budget, done, detectors))) > 0:
        rng = generator(budget.seed, "evaluate", batch)
        if isinstance(source, Capture):
            capture = source[done : done + count].to(device)
        else:
            capture = Standard.of(simulate(source, count, rng, keep_rays=keep_rays).to(device)).capture
        if capture.s is None:
            capture, hidden = split(capture, hidden_symbols(capture, rng))
        capture, model = _searched(capture, budget.adapt if suspect else "off")
        pictured = not batch and budget.trace_frames and capture.H is not None
        for name, estimator in estimators.items():
            if not batch:  # compiling, loading and planning happen once, and are no part of a frame's time
                _corrected(capture[:2], estimator, model.select(slice(2)), budget)
            outcome, start = record.outcomes[name], time.perf_counter()
            result = _corrected(capture, estimator, model, budget)
            outcome.seconds += time.perf_counter() - start
            if capture.s is None:
                outcome.score += Score(count, redone=0 if result.redone is None else int(result.redone.sum()))
                outcome.held_out += log_likelihood(result, hidden).tolist()
            else:
                outcome.score += score(result, capture)
                outcome.roc.add(result.llr, capture.s)
            if pictured:
                first = slice(budget.trace_frames)
                outcome.trace = _trace(estimator, capture[first], _for(estimator, model.select(first)))
                outcome.picture = _picture(result.channels, capture)
        if pictured and capture.H is not None:
            record.picture = _picture(capture.H, capture)
        done, batch = done + count, batch + 1
        advance(count)


@torch.no_grad()
def _searched(capture: Capture, adapt: Any) -> tuple[Capture, ChannelModel]:
    """What the default estimator finds. All estimators get it, so that none is favoured.

    The capture comes back with the noise that the search ended on, which differs if it was not stated.
    """
    ready = capture.updated(guessed=frozenset())
    if not (kinds := kinds_of(adapt, capture.band is not None)):
        return ready, ChannelModel()
    default = build_estimator(default_name())
    found = adapted(
        Runner(default, ready.without_truth().updated(excerpt=True), lambda: default), kinds, capture.guessed
    )
    return ready.updated(noise_var=found.capture.noise_var), found.model.only(lambda each: not each.is_prior)


def _corrected(capture: Capture, estimator: nn.Module, model: ChannelModel, budget: Budget) -> Estimate:
    """A site is part of an estimator's prior, so one that takes a site finds its own."""
    model, own = _for(estimator, model), declares(estimator, "takes_site") and "site" in kinds_of(budget.adapt)
    parts = parts_for(estimator, model.applied(capture), capture)
    return model.undone(
        joined([estimate(part, estimator, adapt="site" if own else "off", check=False) for part in parts])
    )


def _for(estimator: nn.Module, model: ChannelModel) -> ChannelModel:
    """Interferers would be more devices than a user's estimator was made for."""
    return model if takes_any_shape(estimator) else model.without_added_devices


def _frames_left(budget: Budget, done: int, detectors: list[Outcome]) -> int:
    short = any(outcome.score.misses + outcome.score.false_alarms < budget.min_errors for outcome in detectors)
    return (budget.max_frames if short and done >= budget.frames else budget.frames) - done


@torch.no_grad()
def _trace(estimator: nn.Module, capture: Capture, model: ChannelModel) -> list[float]:
    visible = visible_to(estimator, model.applied(capture))
    parts = parts_for(estimator, visible, capture)
    traces = [estimator.trace(part) if isinstance(estimator, Estimator) else [estimator(part)] for part in parts]
    results = map(joined, zip(*traces, strict=False))
    values = (score(model.undone(result), capture).nmse_db for result in results)
    # A run that overflows on the way is drawn at the top of the chart.
    return [min(50.0, value) for value in values if value is not None]


def _picture(channels: Tensor, capture: Capture) -> list[list[int]]:
    """Angular power in dB of the first frame's active devices and, below them, a few silent ones."""
    assert capture.s is not None
    rows = min(int(capture.s[0].sum()) + 4, _PICTURED_DEVICES)
    devices = capture.s[0].argsort(descending=True, stable=True)[:rows]
    by_subcarrier = torch.atleast_3d(channels[0])[:, devices].movedim(0, -1)
    power = abs2(FourierGrid(capture.array).analyse(by_subcarrier)).mean(1)
    return torch.fft.fftshift(10 * power.log10(), dim=1).clamp_min(PICTURE_FLOOR_DB).round().long().tolist()
