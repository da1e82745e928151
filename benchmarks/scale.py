"""Time and peak memory as the problem grows. Each case has a new process, so that peaks do not carry over."""

import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import unfolded_mm as um
from benchmarks.speed import NAMES
from unfolded_mm.tables import table

# Activity falls as devices grow, so that the pilots carry the same load.
CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "paper's size, 16 frames": (16, {}),
    "10 x antennas": (16, {"antennas": 1280}),
    "10 x devices": (16, {"devices": 2000, "activity": 0.01}),
    "10 x frames": (160, {}),
    "N=10000, M=256, T=400, 2 frames": (2, {"devices": 10_000, "antennas": 256, "pilot_length": 400, "activity": 0.01}),
}


def scale() -> None:
    rows = [[case, *(_alone(_estimate, name, *size) for name in NAMES)] for case, size in CASES.items()]
    print(table(["seconds, peak MiB, NMSE dB", *NAMES], rows))
    for frames in (64, 2048):
        print(f"evaluate with {frames} frames: peak {_alone(_evaluate, frames)} MiB")


def _alone(function: Callable[..., str], *arguments: Any) -> str:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _peak_mib() -> str:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the peak of the process that started this one
        return f"{int(status.read_text().split('VmHWM:')[1].split()[0]) / 2**10:.0f}"
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == 'darwin' else 2**10):.0f}"


def _estimate(name: str, frames: int, changes: dict[str, Any]) -> str:
    warnings.simplefilter("ignore", um.EstimationWarning)
    capture = um.simulate(um.Scenario(**changes), frames)
    um.estimate(um.simulate(), name)
    start = time.perf_counter()
    result = um.estimate(capture, name)
    return f"{time.perf_counter() - start:.2f}, {_peak_mib()}, {um.score(result, capture).nmse_db:.1f}"


def _evaluate(frames: int) -> str:
    from hydra import compose, initialize_config_module

    from unfolded_mm.cli.config import CONFIG_MODULE, plain
    from unfolded_mm.evaluation.sweep import Sweep
    from unfolded_mm.io.overrides import Given

    with initialize_config_module(CONFIG_MODULE, version_base="1.3"), tempfile.TemporaryDirectory() as folder:
        Sweep(plain(compose("evaluate", [f"frames={frames}", "estimators=[unfolded]"])), Given()).run(Path(folder))
    return _peak_mib()
