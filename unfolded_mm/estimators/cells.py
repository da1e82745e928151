"""The ADC cell of each sample in a problem's units, which is what the exact likelihood needs."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.operations.likelihood import Cells
from unfolded_mm.system.antennas import OUTER_CELL, Antennas
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import per_frame
from unfolded_mm.system.quantiser import look_up, midpoints


def shared_cells(capture: Capture, noise_var: Tensor, thermal: Tensor, input_power: Tensor, peak: int) -> Cells:
    """Of one quantiser for all antennas. The outer cells reach beyond a sample of ``peak`` times the mean power."""
    assert capture.thresholds is not None and capture.cells is not None
    thresholds, index = capture.thresholds, capture.cells.long()
    beyond = OUTER_CELL * (peak * capture.input_power).sqrt()[:, None] + thresholds.abs().amax(1, keepdim=True)
    edges = torch.cat((-beyond, thresholds, beyond), dim=1) / noise_var.sqrt()[:, None]
    centre = look_up(midpoints(edges).to(thermal), index)
    half_width = look_up((edges.diff(dim=1) / 2).to(thermal), index)
    return Cells(
        centre, half_width, thermal, input_power * per_frame(edges[:, 1] == 0) if edges.shape[1] == 3 else None
    )


def antenna_cells(capture: Capture, noise_var: Tensor, antennas: Antennas, input_power: Tensor, peak: int) -> Cells:
    """Likewise, for ``antennas`` that differ."""
    unit = per_frame(noise_var.rsqrt())
    centre, half_width = (side * unit.to(side) for side in replace(antennas, signal=peak * antennas.signal).bounds())
    signs = capture.unquantised is None and capture.levels is not None and capture.levels.shape[1] == 2
    thermal = (antennas.thermal * unit.square()).to(centre)
    return Cells(centre, half_width, thermal, input_power if signs else None, antennas.phase)
