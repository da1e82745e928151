"""The posterior mean of a row that is either zero or shrunk entry by entry."""

from typing import NamedTuple

from torch import Tensor

# Logits stop here, short of denormals.
SURE = 20.0
# Of what a slope has over its gain, the exact step takes this share, up to that share of 1 - gain.
_OF_EXCESS, _MOST_EXCESS = 0.3, 0.5


class Judgement(NamedTuple):
    """The logit of an active entry's gain g and how fast g follows u, [F, 1, K, G], and the log ratio [F, 1, K, 1]."""

    logit: Tensor
    adapting: Tensor
    llr: Tensor


def tempered(gain: Tensor, slope: Tensor) -> Tensor:
    """The divergence for the exact step, of a prior whose gain follows u. The whole slope would make it oscillate."""
    return gain + (_OF_EXCESS * (slope - gain)).minimum(_MOST_EXCESS * (1 - gain))
