"""Devices that share their angles. Message passing loses some among them, and the exact step does not."""

from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.checking.fit import Fit
from unfolded_mm.system.capture import Capture

# From this mean squared correlation of two channels on, they can hide each other.
_HIDING = 0.05


class SharedAngles(Hypothesis):
    kind, order, is_prior = "site", 8, True

    sigmas = 1

    def possible(self, capture: Capture) -> bool:
        return capture.on_lattice

    def screen(self, fit: Fit) -> bool:
        """A site, a stated array and pilots that are alike have the exact step already."""
        unlike = fit.capture.site is None and fit.problem.pilots.nearly_iid
        return unlike and fit.likeness > _HIDING + 2 / fit.capture.antennas

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor | None:
        return None if self in model else fit.detected.any()

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        return capture.updated(shared_angles=True)


HYPOTHESIS = SharedAngles()
