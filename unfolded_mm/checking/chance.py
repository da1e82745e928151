"""The one significance test: what chance alone seldom exceeds."""

from scipy.special import gammainccinv, ndtri
from torch import Tensor

from unfolded_mm.system.planes import abs2

# The probability with which a test fires on sound data, and the same as a number of standard errors.
FALSE_ALARM = 1e-3
SIGMAS = -float(ndtri(FALSE_ALARM))


def chance(terms: float, candidates: int = 1) -> float:
    """What the largest of ``candidates`` means, each of ``terms`` unit exponentials, exceeds with ``FALSE_ALARM``."""
    return float(gammainccinv(terms, FALSE_ALARM / candidates) / terms)


def agreement(scores: Tensor) -> Tensor:
    """The score test of G parameters, from each observation's derivative of the log-likelihood, complex [n, G].

    It is |sum s|^2 / sum |s|^2, [G]. That is about a unit exponential where the parameter is right.
    """
    return abs2(scores.sum(0)) / abs2(scores).sum(0).clamp_min(1e-30)
