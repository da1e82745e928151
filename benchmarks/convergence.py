"""NMSE against time, for all estimators."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import unfolded_mm as um
from benchmarks.timing import medians
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.stack import MMStack
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.estimators.working_set import Iterate
from unfolded_mm.evaluation.figures import style
from unfolded_mm.evaluation.report import save_figure
from unfolded_mm.registry import ESTIMATORS
from unfolded_mm.tables import table

FRAMES, ROUNDS, WITHIN_DB = 16, 3, 0.3
# mm's schedule stretches to the iterations it is given, so each length is a run of its own.
MM_LENGTHS = (4, 8, 12, 16, 20, 24, 32, 48)


def convergence() -> None:
    capture = um.simulate(um.Scenario(), FRAMES, keep_rays=True)
    runs = {str(length): partial(um.build_estimator("mm", iterations=length), capture) for length in MM_LENGTHS}
    times = medians(runs, ROUNDS)
    measured = np.array(sorted((times[key], um.score(job(), capture).nmse_db) for key, job in runs.items()))
    # A short run drops no devices early, and can take longer than a better one. Only the best for its time is drawn.
    curves = {"mm": measured[measured[:, 1] <= np.minimum.accumulate(measured[:, 1])]}
    others = [name for name in ESTIMATORS if name != "mm"]
    rounds = [{name: list(_progress(name, capture)) for name in others} for _ in range(ROUNDS)]
    curves |= {name: np.median([each[name] for each in rounds], axis=0) for name in others}

    goal = curves["mm"][-1, 1] + WITHIN_DB
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes, rows = figure.add_subplot(xscale="log", xlabel="time per frame (ms)", ylabel="NMSE (dB)"), []
    for name, curve in curves.items():
        milliseconds, nmse_db = 1e3 * curve[:, 0] / FRAMES, curve[:, 1]
        axes.plot(milliseconds, nmse_db, label=name, markevery=[-1], **style(name, list(curves)) | {"markersize": 7})
        reached = milliseconds[nmse_db <= goal]
        rows.append(
            [name, f"{reached[0]:.1f}" if len(reached) else "never", f"{milliseconds[-1]:.1f}", f"{nmse_db[-1]:.1f}"]
        )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    save_figure(figure, Path("outputs/bench/nmse_against_time"))
    print(table(["", f"ms/frame to {goal:.1f} dB", "ms/frame in all", "final NMSE dB"], rows))
    print("plot: outputs/bench/nmse_against_time.png")


@torch.no_grad()
def _progress(name: str, capture: um.Capture) -> Iterator[tuple[float, float | None]]:
    """Seconds spent and NMSE after each step. The clock stops for scoring."""
    estimator = um.build_estimator(name, **({"tuned": True} if name == "mm_paper" else {}))
    spent, start = 0.0, time.perf_counter()
    is_stack = isinstance(estimator, MMStack | Guarded)
    steps = estimator.iterates(estimator.problem(capture, pilots_of(capture))) if is_stack else estimator.trace(capture)
    with estimator.running(capture.R.device):  # which lets it use its kernels
        for step in steps:
            spent += time.perf_counter() - start
            yield spent, um.score(step.estimate() if isinstance(step, Iterate) else step, capture).nmse_db
            start = time.perf_counter()
