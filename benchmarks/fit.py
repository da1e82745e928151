"""The check of fit: its false alarms at random points across the default training ranges, and its cost."""

import warnings
from collections import Counter
from functools import partial

from torch import nn

import unfolded_mm as um
from benchmarks.timing import medians
from tests.helpers import diagnosed, measure
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.seeds import generator

POINTS = 500
OTHERS = ("mm", "unfolded", "mm_paper", "amp", "hygamp", "gturbo", "covariance", "oracle")


def fit() -> None:
    warnings.simplefilter("ignore", um.EstimationWarning)
    models = {name: um.build_estimator(name) for name in ("unfolded_plus", *OTHERS)}
    for frames in (1, 4, 16):
        print(f"{frames} frames at the paper's setting: {_cost(models['unfolded_plus'], frames):.1%} of unfolded_plus")

    runs: Counter[str] = Counter()
    failed: Counter[str] = Counter()
    noted: Counter[str] = Counter()
    for point in range(POINTS):
        rng = generator("fit", point)
        scenario = Ranges().draw(rng)
        capture = um.simulate(scenario, 1 + point % 4, rng)
        for name in ("unfolded_plus", *([] if point % 3 else [OTHERS[point // 12 % len(OTHERS)]])):
            runs[name] += 1
            result = um.estimate(capture, models[name])
            noted[name] += len(result.notes) > len(result.faults)
            for fault in result.faults:
                if fault.startswith(f"{name} failed"):
                    failed[name] += 1
                else:
                    print(f"{name} at point {point}: {fault}")
    for name, count in runs.items():
        print(f"{name}: said to have failed at {failed[name]} of {count} points; other notes at {noted[name]}")


def _cost(model: nn.Module, frames: int) -> float:
    capture = um.simulate(frames=frames)
    result = model(capture)
    jobs = {
        "estimate": partial(model.requires_grad_(False), capture),
        "check": lambda: diagnosed(capture, result, measure(capture, result)),
    }
    seconds = medians(jobs, rounds=15)
    return seconds["check"] / seconds["estimate"]
