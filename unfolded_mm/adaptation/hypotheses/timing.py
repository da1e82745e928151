"""With OFDM, paths outside the stated delays. The value is the earliest and the latest delay, in seconds."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.adaptation.responses import responses_of, shows_delays
from unfolded_mm.checking.fit import Fit
from unfolded_mm.checking.regression import SUBCARRIERS
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.band import comb_of
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.modes import correlation

# The windows that are tried: their starts and widths, over the current width.
_STARTS, _WIDTHS = torch.arange(-32, 33, dtype=torch.float64, device="cpu") / 32, (1, 1.25, 1.5)
# Delays that merely start this share of the window late, as those of distant devices do, are as stated.
_USUAL_LATENESS = 0.25


class DelayWindow(Hypothesis):
    kind, field, order = "timing", "delay_window", 4

    def possible(self, capture: Capture) -> bool:
        return shows_delays(capture)

    def screen(self, fit: Fit) -> bool:
        return self.propose(fit, ChannelModel()) is not None

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor | None:
        """The window under whose prior the responses are likeliest, if that gains half a nat for each of them."""
        band, (values, frequencies, noise) = fit.capture.band, responses_of(fit)
        assert band is not None
        middle = slice(start := max(len(frequencies) - SUBCARRIERS, 0) // 2, start + SUBCARRIERS)
        rows, apart = values[:, middle].mT.flatten(0, 1), (frequencies[middle, None] - frequencies[middle]).cpu()
        # A max_delay of 0 has no width to go by, but the band's resolution does.
        span = max(band.reach / band.spacing, _USUAL_LATENESS / float(apart.max()))
        starts = band.min_delay + span * _STARTS
        aligned = (rows.T @ rows.conj() / len(rows)).cpu() * torch.exp(2j * math.pi * starts[:, None, None] * apart)

        def likelihood(width: float) -> Tensor:
            factor = torch.linalg.cholesky(correlation(apart * width) + (float(noise) + 1e-6) * (apart == 0))
            return -(aligned * factor.cholesky_inverse().mT).sum((1, 2)).real - 2 * factor.diagonal().real.log().sum()

        # On a comb, delays that are a period apart look alike. The nearest is taken.
        period = 1 / (band.spacing * max(comb_of(band, fit.capture.framed_pilots[:1]), 1))
        scores = torch.stack([likelihood(min(span * factor, period)) for factor in _WIDTHS])
        scores = scores.masked_fill(2 * span * _STARTS.abs() > period, -math.inf)
        width, start = divmod(int(scores.argmax()), len(starts))
        usual = self not in model and not width and 0 <= _STARTS[start] < _USUAL_LATENESS
        if usual or 2 * (scores.max() - likelihood(band.reach / band.spacing)[len(starts) // 2]) < 1:
            return None
        return frequencies.new_tensor([0, min(span * _WIDTHS[width], period)]) + float(starts[start])

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        return capture.updated(band=replace(capture.band, min_delay=float(value[0]), max_delay=float(value[1])))  # type: ignore[type-var]

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        side, (first, last) = "early" if value[0] < (capture.min_delay or 0) else "late", value * 1e6
        remedy = "min_delay and max_delay can state that"
        return f"timing: {side} paths, from {first:.2f} us to {last:.2f} us at the latest ({remedy})"


HYPOTHESIS = DelayWindow()
