"""python -m benchmarks.tuning [STEPS]: refit the constants of ``estimators/tuning.py``, starting from those there.

Algorithm 1's result jumps with its settings, so there is no gradient to follow. Each step draws one frame at a random
point, runs it with the rule's three outputs nudged up and down, and moves the constants towards the better side.
"""

import math
import sys

import numpy as np
import torch
from torch import Tensor

import unfolded_mm as um
from unfolded_mm.estimators import tuning
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.mm_paper import PaperMM
from unfolded_mm.estimators.priors.hierarchical import HierarchicalPrior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import abs2

SEED, RATE, NUDGE = 1000, 0.005, (0.15, 0.2, 0.15)
# The loss is the NMSE in dB, plus these for the shares of devices that are missed and that are false alarms.
MISS_DB, FALSE_ALARM_DB = 10.0, 60.0
# The most that one comparison counts for, so that a frame on a cliff does not outweigh all others.
MOST_DB = 6.0
CHANNELS = ("urban_macro_8", "urban_macro_8", "urban_macro_15", "suburban_macro", "urban_micro", "clusters")


class Nudged(PaperMM):
    """Algorithm 1 with the rule's outputs given for each frame."""

    def __init__(self, logs: Tensor) -> None:
        super().__init__(tolerance=0)
        self.logs = logs

    def _prior(self, problem: Problem) -> HierarchicalPrior:
        epsilon, a, b = tuning.hyperparameters(problem, self.logs)
        return HierarchicalPrior(epsilon * problem.scale, a, b * problem.scale, problem.log_odds)


def draw(rng: np.random.Generator) -> um.Scenario:
    """Few devices keep it cheap: the algorithm depends on N / T and on T times the SNR, and little on N itself."""

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    bits = (1, 2, 3, 4, None, None)[rng.integers(6)]
    if rng.random() < 0.25:  # the paper's cell, at half its size
        return um.Scenario(devices=100, pilot_length=round(between(10, 56)), snr_db=13, bits=bits)
    length = round(between(8, 90))
    return um.Scenario(
        antennas=round(between(16, 200)),
        devices=80,
        pilot_length=length,
        activity=min(between(0.1, 1) * length / 80, 0.25),
        snr_db=rng.uniform(-8, 35),
        bits=bits,
        channel=CHANNELS[rng.integers(len(CHANNELS))],
        power_control=1.0 if rng.random() < 0.75 else rng.uniform(0, 0.9),
    )


def losses(capture: um.Capture, logs: Tensor) -> Tensor:
    """For one frame, and each row of ``logs``."""
    assert capture.H is not None and capture.s is not None
    copies = capture.select(torch.zeros(len(logs), dtype=torch.long))
    result = Nudged(logs).solve(copies, pilots_of(copies))
    nmse = abs2(result.channels - capture.H).sum((1, 2)) / abs2(capture.H).sum()
    missed = (capture.s & ~result.active).sum(1) / capture.s.sum()
    false_alarms = (~capture.s & result.active).sum(1) / (~capture.s).sum()
    return 10 * nmse.log10() + MISS_DB * missed + FALSE_ALARM_DB * false_alarms


def fit(steps: int) -> Tensor:
    rng = np.random.default_rng(SEED)
    weights = torch.tensor(tuning.WEIGHTS, requires_grad=True)
    optimiser, average = torch.optim.Adam([weights], RATE, betas=(0.8, 0.995)), weights.detach().clone()
    for step in range(steps):
        capture = um.simulate(draw(rng), 1, int(rng.integers(SEED, 2**31)))
        if capture.s is None or not capture.s.any():
            continue
        logs = tuning.features(Problem.of(capture, pilots_of(capture), centroids=False)) @ weights
        directions = torch.from_numpy(np.linalg.qr(rng.normal(size=(3, 3)))[0]).float()
        nudges = torch.cat((directions, -directions)) * torch.tensor(NUDGE)
        up, down = losses(capture, logs.detach() + nudges[:, None, None]).chunk(2)
        # A device counts by its amplitude: the weak ones of a near-far cell hardly move the loss.
        shares = capture.g.sqrt().float() / capture.g.sqrt().sum().float()
        optimiser.zero_grad()
        (shares @ logs[0, 0] @ ((up - down).clamp(-MOST_DB, MOST_DB) @ directions)).backward()
        optimiser.step()
        optimiser.param_groups[0]["lr"] = RATE * (1 - 0.8 * step / steps)
        average.lerp_(weights.detach(), min(5 / steps, 1))
    return average


if __name__ == "__main__":
    for row in fit(int(sys.argv[1]) if sys.argv[1:] else 1000).tolist():
        print(f"    ({', '.join(f'{value:.2f}' for value in row)}),")
