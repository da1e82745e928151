"""The input power that the samples themselves show."""

import torch
from torch import Tensor

from unfolded_mm.system.capture import Capture

# An input_power within this of the shown one, as a natural logarithm, is right.
CLOSE_POWER = 0.35
# Cells show a power within this factor of the outer threshold's square.
_IN_RANGE = 1e3


def shown_power(capture: Capture) -> Tensor:
    """Mean |Y|^2 of each frame as its samples show it. Bare signs show nothing, and leave it as stated."""
    thresholds = capture.antenna_thresholds if capture.thresholds is None else capture.thresholds[:, None]
    stated = capture.input_power
    scale = 0 * stated if thresholds is None else thresholds.nan_to_num(posinf=0).square().amax((1, 2))
    # Far from the thresholds' own scale the likelihood is flat, and a search that starts there stays there.
    start = torch.where(scale > 0, stated.clamp(scale / _IN_RANGE, scale * _IN_RANGE), stated)
    if (shown := capture.shown_power(start)) is None:
        return stated
    # An ADC that is idle or saturated shows only on which side of its range the power lies.
    side = (stated - start).sign()
    return torch.where((side != 0) & (side * (shown / start).log() > -CLOSE_POWER), stated, shown)
