"""The covariance layers' training in their place: through the exact step, behind the shipped denoiser's layers."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_mm as um
from recipes.denoiser import chosen
from recipes.multipath import ARRAYS, CHANNELS, log_uniform
from unfolded_mm.estimators.base import pilots_of, standard
from unfolded_mm.system.planes import abs2
from unfolded_mm.training.loss import stack_loss

_BITS = [(1, 3), (2, 4), (3, 3), (4, 0.5), (None, 0.7)]
_PILOTS = [("qpsk", 14), ("gaussian", 2), ("zadoff_chu", 1.5), ("on-off", 1.5), ("tones", 1)]
# The weight in the loss of the layers before the last.
_EARLIER = 0.15


class Point(NamedTuple):
    """Some frames, and on a lattice the estimate that the covariance layers start from."""

    capture: um.Capture
    start: um.Estimate | None


def scenario_of(rng: np.random.Generator) -> um.Scenario:
    keys: dict[str, Any] = chosen(rng, ARRAYS) | chosen(rng, CHANNELS)
    keys |= {"bits": chosen(rng, _BITS), "snr_db": rng.triangular(-12, 10, 32)}
    keys |= {"power_control": chosen(rng, [("full", 8), ("fractional", 1), ("none", 1)])}
    if rng.random() < 0.2:
        keys |= {"phase_error_deg": log_uniform(rng, 0.5, 6), "gain_error_db": log_uniform(rng, 0.05, 0.5)}
    if "subcarriers" in keys:
        active, devices = rng.uniform(4, 8), int(rng.integers(30, 64))
        keys |= {"pilot_length": int(rng.integers(2, 5)), "timing_error": rng.choice([0, 1e-6])}
        if rng.random() < 0.4:
            keys |= {"pilot_length": int(rng.integers(1, 3)), "max_delay": 2e-6, "timing_error": 0}
            keys |= chosen(
                rng,
                [({"pilots": "srs", "subcarriers": 72, "comb": 2}, 2), ({"pilots": "prach", "subcarriers": 139}, 1)],
            )
        return um.Scenario(devices=devices, activity=active / devices, **keys)
    active, devices = rng.uniform(8, 22), int(rng.integers(90, 200))
    length, pilots = max(round(active / log_uniform(rng, 0.12, 1.15)), 12), chosen(rng, _PILOTS)
    if pilots == "on-off":
        pilots = (rng.random((devices, length)) < 0.5) * 2**0.5 + 0j
    elif pilots == "tones":
        pilots = np.exp(2j * np.pi * np.outer(range(devices), range(length)) / max(devices, 2 * length))
    return um.Scenario(devices=devices, activity=active / devices, pilot_length=length, pilots=pilots, **keys)


def point_of(rng: np.random.Generator, detector: um.Estimator) -> Point:
    """A draw that is no valid scenario, or on which the ``detector`` fails, is made again."""
    while True:
        try:
            capture = standard(detector, um.simulate(scenario_of(rng), 2, rng)).capture
        except um.InputError:
            continue
        if not capture.on_lattice:
            return Point(capture.select(slice(1)), None)
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            start = detector(capture)
        if not start.redone.any() and start.active.any():
            return Point(capture, start)


def loss_at(network: um.UnfoldedMM, point: Point) -> Tensor:
    capture, start = point
    problem = network.problem(capture, pilots_of(capture))
    if start is None:
        return stack_loss(list(network.detecting(problem)), capture, prune=True)
    # A device that was missed is no fault of these layers.
    truth = capture.H * (start.llr > -3).view(capture.frames, 1, -1, *(1,) * (capture.H.ndim - 3))
    errors = [abs2(each.estimate().channels - truth).sum().log() for each in network.refining(problem, start)]
    return errors[-1] + _EARLIER * sum(errors[:-1])
