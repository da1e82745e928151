"""The training loss: log NMSE, or with no true channels the likelihood of hidden symbols, plus cross-entropy."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from unfolded_mm.api import visible_to
from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate, standard
from unfolded_mm.estimators.held_out import hidden_symbols, log_likelihood, split
from unfolded_mm.estimators.working_set import RULED_OUT, Iterate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

_DETECTION_WEIGHT = 0.15
# A miss costs this many false alarms, which brings the two rates closer than the MAP threshold leaves them.
_MISS_WEIGHT = 3.0
# Below this cross-entropy per active device, detection counts as solved.
_SOLVED = 0.01
_MIDWAY_WEIGHT = 0.1
_EARLY_LAYERS, _BELOW_ZERO, _ABOVE_WEIGHT = 5, 0.02, 0.3
# Dropping an active device cannot be undone, while keeping a silent one only costs time.
_DROP_WEIGHT, _KEEP_WEIGHT = 3.0, 0.03

Loss = Callable[[Estimate, Capture], Tensor]


def posed(
    model: nn.Module, capture: Capture, loss: Loss | None, rng: np.random.Generator | int
) -> tuple[Capture, Capture]:
    """What ``model`` is given, and what its estimate is judged by: the whole capture, or symbols that it never saw."""
    given = target = standard(model, capture).capture.updated(excerpt=True)
    if loss is None and capture.H is None:
        given, target = split(given, hidden_symbols(given, rng))
    return visible_to(model, given), target


def loss_of(estimate: Estimate, target: Capture, loss: Loss | None) -> Tensor:
    """A user's ``loss``, checked, or else ``result_loss``."""
    value = (loss or result_loss)(estimate, target)
    if not (isinstance(value, Tensor) and value.numel() == 1 and value.is_floating_point()):
        found = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise InputError(f"loss returned {found}: return one real number as a tensor, such as a mean over the frames")
    return value.squeeze()


def result_loss(estimate: Estimate, capture: Capture) -> Tensor:
    """The loss of a final result, which any estimator has. Logarithms make easy and hard points count alike."""
    error = _log_error(estimate, capture)
    if capture.s is None:
        return error
    llr = _compressed(estimate.llr)
    entropy = torch.where(capture.s, _MISS_WEIGHT * functional.softplus(-llr), functional.softplus(llr))
    return error + _DETECTION_WEIGHT * (entropy.sum() / _active(capture) + _SOLVED).log()


def stack_loss(
    iterates: Sequence[Iterate], capture: Capture, prune: bool, early: float = 0.0, layers: int | None = None
) -> Tensor:
    """``result_loss`` of the last layer, with terms that guide the first ``layers``, which detect the devices.

    With a weight ``early`` and H, the middle layers count too, and no layer may be worse than an estimate of zero.
    """
    loss, iterates = result_loss(iterates[-1].estimate(), capture), iterates[:layers]
    loss = loss + _MIDWAY_WEIGHT * _log_error(iterates[len(iterates) // 2].estimate(), capture)
    if early and capture.H is not None:
        errors = torch.stack(
            [_log_error(iterate.estimate(), capture) for iterate in iterates[: 2 * len(iterates) // 3 + 1]]
        )
        loss = loss + early * errors[-_EARLY_LAYERS:].mean() + _ABOVE_WEIGHT * (errors + _BELOW_ZERO).relu().sum()
    if prune and capture.s is not None:
        margin = _compressed(torch.stack([iterate.llr for iterate in iterates]) - RULED_OUT)
        dropping = (functional.softplus(4 - margin) * capture.s).mean(0).sum() / _active(capture)
        keeping = (functional.softplus(margin + 2).log1p() * ~capture.s).mean()
        loss = loss + _DROP_WEIGHT * dropping + _KEEP_WEIGHT * keeping
    return loss


def _log_error(estimate: Estimate, capture: Capture) -> Tensor:
    """log NMSE. Without H, ``capture`` holds hidden symbols, and exp(-2 log-likelihood) stands for a frame's error.

    That is in proportion to the prediction's squared error if nothing is quantised. Frames are averaged before the
    logarithm, as in the NMSE, or the few crowded ones in which devices are missed would hardly count.
    """
    if capture.H is None:
        return (-2 * log_likelihood(estimate, capture)).exp().mean().log()
    total = abs2(capture.H).sum().clamp_min(capture.H[0, :, 0].numel())
    return (abs2(estimate.channels - capture.H).sum() / total + 1e-7).log()


def _active(capture: Capture) -> float:
    return max(capture.activity_ratio * capture.devices * capture.frames, 1.0)


def _compressed(llr: Tensor) -> Tensor:
    """Keeps one confident mistake from swamping the gradient."""
    return 10 * torch.asinh(llr / 10)
