"""Small problems and commands that several test files use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import unfolded_mm as um
from unfolded_mm.checking.diagnose import diagnose
from unfolded_mm.checking.fit import Fit
from unfolded_mm.checking.measure import Measurement
from unfolded_mm.evaluation.sweep import Sweep
from unfolded_mm.io.captures import capture_arrays
from unfolded_mm.io.overrides import Given

ROOT = Path(__file__).parent.parent
SMALL = {"antennas": 24, "devices": 50, "pilot_length": 30}
RING = 2 * np.exp(2j * np.pi * np.arange(24) / 24).view(float).reshape(24, 2) @ np.eye(2, 3)
SMALL_OVERRIDES = [f"scenario.{key}={value}" for key, value in SMALL.items()]


def small(frames=3, seed=1, dtype=torch.complex64, **changes):
    return um.simulate(um.Scenario(**SMALL | changes), frames, seed, dtype=dtype, keep_rays=True)


def arrays_of(capture):
    """The capture as numpy arrays in the documented .npz layout, ready for ``Capture(**arrays)``."""
    return {key: v.numpy().copy() if torch.is_tensor(v) else v for key, v in capture_arrays(capture).items()}


def scored(capture, name, **settings):
    return um.score(um.estimate(capture, name, **settings), capture)


def distance(first, second):
    return float((first - second).norm() / second.norm())


def run(*arguments, cwd=None, check=True, **options):
    """Run Python with ``arguments``."""
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


@torch.no_grad()
def measure(capture, result):
    return Measurement.of(capture, result, Fit(capture, result, capture.devices).powers, False)


def diagnosed(capture, result, measurement, name="the estimator", guessed=frozenset()):
    return diagnose(capture, result, measurement, name, guessed, capture)


def run_sweep(config, folder):
    return Sweep(config, Given()).run(folder)
