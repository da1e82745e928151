"""The input power that the samples themselves show."""

import torch
from torch import Tensor

from unfolded_mm.system.adc import fit_input_power
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.mixed_adc import measured_power
from unfolded_mm.system.planes import abs2, to_planes

# An input_power within this of the shown one, as a natural logarithm, is right.
CLOSE_POWER = 0.35
# Cells show a power within this factor of the outer threshold's square.
_IN_RANGE = 1e3


def shown_power(capture: Capture) -> Tensor:
    """Mean |Y|^2 of each frame as its samples show it. Bare signs show nothing, and leave it as stated."""
    if capture.cells is None:
        return abs2(capture.samples).double().mean((1, 2))
    thresholds = capture.antenna_thresholds if capture.thresholds is None else capture.thresholds[:, None]
    assert thresholds is not None
    stated, scale = capture.input_power, thresholds.nan_to_num(posinf=0).square().amax((1, 2))
    # Far from the thresholds' own scale the likelihood is flat, and a search that starts there stays there.
    start = torch.where(scale > 0, stated.clamp(scale / _IN_RANGE, scale * _IN_RANGE), stated)
    if capture.quantiser is not None and capture.unquantised is None:
        shown = fit_input_power(capture.quantiser, capture.cells, start)
    else:
        found = measured_power(to_planes(capture.samples.mT), thresholds, capture.cells, capture.unquantised, start)
        shown = stated if found is None else found
    # An ADC that is idle or saturated shows only on which side of its range the power lies.
    side = (stated - start).sign()
    return torch.where((side != 0) & (side * (shown / start).log() > -CLOSE_POWER), stated, shown)
