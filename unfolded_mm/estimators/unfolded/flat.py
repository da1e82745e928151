"""Frames in which the angles are of no use, on an array whose antennas differ.

Working over the angles then only mixes the weak antennas' noise into the strong ones.
"""

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

# The geometric over the arithmetic mean of a spectrum. Rayleigh channels give 0.8, and the widest SCM ones 0.15.
_FLAT = 0.5
# The variance of log |gain|^2 from which antennas differ: 2.5 dB rms.
_UNLIKE = 0.33


@torch.no_grad()
def flat_frames(capture: Capture, estimate: Estimate) -> Tensor:
    """The frames [F] whose detected channels fill all angles, if the antennas' gains differ widely."""
    gains = capture.antenna_gains
    if gains is None or capture.band is not None or not abs2(gains[gains != 0]).log().var(correction=0) > _UNLIKE:
        return torch.zeros_like(estimate.active[:, 0])
    rows = capture.ahead_of_gains(estimate.channels.mT[estimate.active])
    flatness = torch.zeros_like(estimate.llr)
    if len(rows):
        spectra = FourierGrid(capture.array).spectrum(rows) + 1e-20
        flatness[estimate.active] = (spectra.log().mean(-1).exp() / spectra.mean(-1)).to(flatness)
    return flatness.sum(1) > _FLAT * estimate.active.sum(1)
