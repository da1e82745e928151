"""The antennas' amplitudes, from the power at each ADC's input.

Channels show only how amplitudes differ between neighbours, and a coarse ADC flattens even that. How often each of
its cells is hit shows the whole of it, though with an error that falls only as the root of the number of channels.
"""

import torch
from torch import Tensor

from unfolded_mm.adaptation.evidence import Evidence
from unfolded_mm.operations.likelihood import truncated_gaussian
from unfolded_mm.system.planes import abs2

# EM is slow where an ADC clips, so its steps are lengthened.
_STEPS, _LONGER = 10, 1.5
_MOST_SAMPLES = 640
# The measured powers count only if they depart from the gains by this many times the variance that chance gives.
_BEYOND_CHANCE = 4.0
# Fewer channels than this, counted by their power, leave their own ripple.
_FEWEST_CHANNELS = 8


def with_amplitudes(gains: Tensor, stated: Tensor, evidence: Evidence) -> Tensor | None:
    """``gains`` with the amplitudes that the ADCs show, or None if they agree. ``evidence`` is with ``stated``."""
    problem, alive = evidence.problem, (gains != 0) & (stated != 0)
    if problem.one_bit:  # signs say nothing of power
        return None
    frames, _, symbols, _ = problem.observation.shape
    symbols = min(symbols, -(-_MOST_SAMPLES // frames))
    signal = problem.signal_power
    thermal = problem.thermal if problem.cells is None else problem.cells.thermal
    powers = fitted = torch.where(alive, abs2(gains / stated), 1)
    for _ in range(_STEPS):
        powers = powers * _power_ratio(evidence, symbols, signal * powers + thermal).pow(_LONGER)
        powers = powers.clamp(1e-4, 1e4)

    # Every frame counts alike, and within one a strong device counts for more.
    strength = abs2(evidence.unshrunk).sum(2) * evidence.detected
    fading = (strength.square().sum(1) / strength.sum(1).square().clamp_min(1e-30)).mean()
    distinct = len(evidence.devices[evidence.detected].unique()) / evidence.detected.sum()
    if not fading / (frames * distinct) < 1 / _FEWEST_CHANNELS:
        return None
    share = (signal * powers / (signal * powers + thermal)).mean((0, 1, 2))
    chance = fading / (frames * distinct) + 2 / (frames * symbols * share.square())
    departure = torch.where(alive, (powers / fitted).log(), 0)
    departure = departure - departure[alive].median()
    trust = 1 - _BEYOND_CHANCE / (departure.square() / chance)[alive].mean()
    if not trust > 0:
        return None
    gains = gains * (departure * (trust.sqrt() / 2)).exp()
    return gains / abs2(gains)[alive].mean().sqrt()


def _power_ratio(evidence: Evidence, symbols: int, variance: Tensor) -> Tensor:
    """The mean of E[|y|^2 | cell] / ``variance`` over the first ``symbols`` at each antenna, [M]."""
    problem = evidence.problem
    if problem.cells is None:
        return (2 * problem.observation[:, :, :symbols].square() / variance).mean((0, 1, 2))
    centre, half_width = (side[:, :, :symbols] for side in (problem.cells.centre, problem.cells.half_width))
    score, information = truncated_gaussian(centre, half_width, variance)
    return 1 + (variance * (2 * score.square() - information)).mean((0, 1, 2))
