"""Throughput, latency, and the ratio to the paper's dense form."""

import warnings
from functools import partial

import numpy as np
import torch

import unfolded_mm as um
from benchmarks.timing import floor_job, medians
from tests.dense import DenseMM, steering
from unfolded_mm.tables import table

FRAMES = 64
NAMES = ("unfolded", "unfolded_plus", "mm")
POINTS = {
    "paper's setting": {},
    "T=20, 2 bits": {"pilot_length": 20, "bits": 2},
    "no power control": {"power_control": "none"},
    "corrected": {"phase_error_deg": "random", "gain_error_db": 1, "dc_offset_db": -15, "frequency_offset_cycles": 0.3},
    "OFDM": {"antennas": 64, "pilot_length": 4, "bits": 2, "subcarriers": 48, "timing_error": 1e-6},
}


def throughput() -> None:
    """On captures in double precision, as files from MATLAB and numpy are, with the check of fit and adapt=auto."""
    warnings.simplefilter("ignore", um.EstimationWarning)
    for label, changes in POINTS.items():
        scenario, rounds = um.Scenario(**changes), 2 if changes else 7
        capture = um.simulate(scenario, FRAMES, dtype=torch.complex128)
        jobs = {name: partial(um.estimate, capture, name) for name in NAMES}
        jobs["floor"] = floor_job(um.Scenario(), FRAMES)
        if not changes:
            jobs["simulate"] = partial(um.simulate, scenario, FRAMES)
            jobs["hygamp"] = partial(um.estimate, capture, "hygamp")
            jobs["unfolded_plus, fused=false"] = partial(um.estimate, capture, fused=False)
            jobs["mm, screen=false"] = partial(um.estimate, capture, "mm", screen=False)
            jobs["unfolded_plus, precision=double"] = partial(um.estimate, capture, precision="double")
            jobs["unfolded_plus, covariance_layers=0"] = quick = partial(um.estimate, capture, covariance_layers=0)
            loss = um.score(quick(), capture).nmse_db - um.score(um.estimate(capture), capture).nmse_db
            print(f"covariance_layers=0 loses {loss:.2f} dB")
        times = medians(jobs, rounds)
        alone = {name: partial(um.estimate, capture.select(slice(1)), um.build_estimator(name)) for name in NAMES}
        single, floor = medians(alone, 3 * rounds), times["floor"] / FRAMES
        rows = [
            [name, *_shown(time / FRAMES, floor), *(_shown(single[name], floor) if name in single else ("", ""))]
            for name, time in times.items()
        ]
        print(table([f"{label}, {FRAMES} frames", "ms/frame", "floors", "one frame alone, ms", "floors"], rows))


def _shown(seconds: float, floor: float) -> tuple[str, str]:
    return f"{1e3 * seconds:.2f}", f"{seconds / floor:.1f}"


def compiled() -> None:
    capture = um.simulate(um.Scenario(), FRAMES)
    jobs = {
        f"{name}, compile={flag}": partial(um.estimate, capture, name, compile=flag, fused=False)
        for name in NAMES
        for flag in (False, True)
    }
    print(table(["", "ms/frame"], [[name, f"{1e3 * time / FRAMES:.2f}"] for name, time in medians(jobs, 5).items()]))


def dense() -> None:
    antennas, iterations, prior = 32, 100, {"epsilon": 0.03, "a": 0.3, "b": 0.03}
    capture = um.simulate(um.Scenario(antennas=antennas, devices=50, pilot_length=25), 1, dtype=torch.complex128)
    grid = steering(antennas, 2 * np.arange(antennas) / antennas)
    jobs = {
        "dense": lambda: list(DenseMM(capture, 0, grid, **prior).iterates(iterations)),
        "mm_paper": partial(um.estimate, capture, "mm_paper", **prior, iterations=iterations, tolerance=0),
    }
    times = medians(jobs, 3)
    print(f"{capture}, {iterations} iterations: dense {times['dense']:.2f} s, mm_paper {times['mm_paper']:.3f} s,")
    print(f"a ratio of {times['dense'] / times['mm_paper']:.0f}")
