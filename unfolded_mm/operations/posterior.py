"""The posterior mean of a row that is either zero or shrunk entry by entry."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from unfolded_mm.operations import kernels
from unfolded_mm.operations.elementary import at_least, sigmoid
from unfolded_mm.operations.kernels import Array, Kernel

# Logits stop here, short of denormals.
SURE = 20.0
# Of what a slope has over its gain, the exact step takes this share, up to that share of 1 - gain.
_OF_EXCESS, _MOST_EXCESS = 0.3, 0.5


class Judgement(NamedTuple):
    """The logit of an active entry's gain g and how fast g follows u, [F, 1, K, G], and the log ratio [F, 1, K, 1]."""

    logit: Tensor
    adapting: Tensor
    llr: Tensor


def posterior(judgement: Judgement) -> tuple[Tensor, Tensor]:
    """The gain lambda g of the posterior mean, and its slope dx/du."""
    logit, adapting, llr = judgement
    if kernels.usable(logit, adapting, llr):
        gain, slope = np.empty((2, *logit.shape), f32)
        _posterior(logit, adapting.expand_as(logit), llr, gain, slope)
        return torch.from_numpy(gain), torch.from_numpy(slope)
    gain = torch.sigmoid(logit) * torch.sigmoid(llr.clamp_min(-SURE))
    return gain, torch.addcmul(gain, gain * adapting, 1 - gain).relu_()


def tempered(gain: Tensor, slope: Tensor) -> Tensor:
    """The divergence for the exact step, of a prior whose gain follows u. The whole slope would make it oscillate."""
    return gain + (_OF_EXCESS * (slope - gain)).minimum(_MOST_EXCESS * (1 - gain))


@Kernel
def _posterior(logit: Array, adapting: Array, llr: Array, gains: Array, slopes: Array) -> None:
    frames, _, rows, angles = logit.shape
    for f in range(frames):
        for k in range(rows):
            active = sigmoid(at_least(llr[f, 0, k, 0], -SURE))
            for g in range(angles):
                gains[f, 0, k, g] = gain = active * sigmoid(logit[f, 0, k, g])
                slopes[f, 0, k, g] = at_least(gain + gain * adapting[f, 0, k, g] * (f32(1) - gain), 0)
