"""The one score of a model: estimate from most of the pilot, and predict the rest.

It is the ADCs' log-likelihood of the hidden samples, which is also the loss of training with no ground truth. A model
that is fitted to the seen samples alone gains nothing by following their noise, so none needs a penalty for its size.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.checking.linear import linear_capture
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.held_out import hidden_share, log_likelihoods, split
from unfolded_mm.system.capture import Capture


class Judge:
    """Hides an eighth of the pilot symbols of ``capture``. OFDM has few of those, so there it hides subcarriers.

    Attributes:
        seen: the capture that models are fitted to and run on.
    """

    def __init__(self, capture: Capture) -> None:
        band, self._subcarriers = capture.band, None
        if band is None or band.independent:
            self.seen, self._hidden = split(capture, hidden_share(capture.pilot_length))
            return
        # The ADCs sample in time, so only their linear model can be split by frequency. Bin 0 shows any DC offset.
        capture, bins = linear_capture(capture), torch.tensor(band.bins, device="cpu")
        self._subcarriers = hidden = (bins != 0).masked_scatter(bins != 0, hidden_share(int(bins.count_nonzero())))
        spectrum, mask = band.to_subcarriers(capture.R), hidden.to(capture.R)
        self.seen = capture.updated(R=capture.R - band.to_samples(spectrum * mask), D=capture.D * (1 - mask))
        band = replace(band, bins=tuple(bins[hidden].tolist()), size=int(hidden.sum()), frequency_domain=True)
        self._hidden = capture.updated(R=spectrum[..., hidden], D=capture.D[..., hidden], band=band)

    @staticmethod
    def can_hide(capture: Capture) -> bool:
        return capture.pilot_length > 1 or not (capture.band is None or capture.band.independent)

    def score(self, result: Estimate, correct: Callable[[Capture], Capture] = Capture.updated) -> Tensor:
        """A hidden real sample's log-likelihood in nats, [F x symbols, M], for a ``result`` on ``correct(seen)``."""
        # The channels hold the gains. Stating them too would reward a model for the variance that it gives an antenna.
        hidden = correct(self._hidden).updated(antenna_gains=None, site=None)
        if self._subcarriers is not None:
            result, hidden = (
                replace(result, channels=result.channels[..., self._subcarriers]),
                hidden.updated(dc_offset=None),
            )
        return log_likelihoods(result, hidden).mean(1).flatten(0, 1)


def advantage(score: Tensor, rival: Tensor) -> tuple[float, float]:
    """The mean by which one ``Judge.score`` exceeds another, and its standard error.

    The antennas' errors may be independent, or alike within a symbol. The larger of the two errors is taken.
    """
    gains = score - (rival if rival.shape == score.shape else rival.mean())
    variance = max(float(each.var(correction=0)) / each.numel() for each in (gains, gains.mean(1)))
    return float(gains.mean()), math.sqrt(variance)
