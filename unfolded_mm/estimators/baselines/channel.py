"""The output channel of the message-passing baselines, on complex samples."""

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.planes import to_complex, to_planes


def output_step(problem: Problem, prediction: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """GAMP's output step with the exact likelihood, for a noiseless signal that is CN(prediction, variance).

    Args:
        prediction: complex [F, slots, M].
        variance: broadcasts against it.

    Returns:
        The score (posterior mean - prediction) / variance, and its negative slope, both like ``prediction``.
    """
    if problem.capture.band is None:
        return _on_samples(problem, prediction, variance)
    # The ADCs see a mix of the slots. What they add to the prediction comes back as an observation in Gaussian noise.
    slots = problem.pilots.slots
    mixed = slots.sample_variance(variance[:, None])[:, 0]
    score, information = _on_samples(problem, to_complex(slots.to_samples(to_planes(prediction))), mixed)
    total = 1 / slots.pooled(information[:, None])
    information = 1 / (
        variance + slots.slot_variance((total - mixed[:, None]).maximum(problem.thermal))[:, 0]
    ).clamp_min(1e-20)
    return to_complex(slots.from_samples(to_planes(score) * total)) * information, information.expand(prediction.shape)


def _on_samples(problem: Problem, prediction: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    cells = problem.cells
    spread = variance + (problem.thermal if cells is None else cells.thermal)[:, 0]
    if cells is None:
        return (to_complex(problem.observation) - prediction) / spread, (1 / spread).expand(prediction.shape)
    score, information = cells.derivatives(to_planes(prediction), spread[:, None])
    return to_complex(score), torch.maximum(information.mean(1), 1e-6 / spread)
