"""The exact likelihood read from a table. A frame has few cells and one variance, but very many samples."""

import torch
from torch import Tensor

from unfolded_mm.system.likelihood import Cells, truncated_gaussian
from unfolded_mm.system.quantiser import look_up

# Entries per cell. They reach this many standard deviations of the complex input beyond the widest inner cell.
BINS, _REACH = 256, 4.5


class TabulatedCells(Cells):
    """``Cells`` of a quantiser that all antennas share, with the score to within about 2% of its rms.

    Gradients are those of the exact form.
    """

    def __init__(self, cells: Cells, edges: Tensor, index: Tensor) -> None:
        """From the cells' ``edges`` [F, L + 1], and each sample's ``index`` among them."""
        super().__init__(cells.centre, cells.half_width, cells.thermal, cells.sign_power)
        centre, self._half = (edges[:, 1:] + edges[:, :-1]) / 2, edges.diff() / 2
        # Each table is laid about its cell's centre, and an outer cell's about its one threshold.
        anchor = torch.cat((edges[:, 1:2], centre[:, 1:-1], edges[:, -2:-1]), dim=1)
        self._inner = torch.nn.functional.pad(self._half[:, 1:-1], (1, 0)).amax(1)[:, None, None, None]
        self._offset, self._anchor = centre - anchor, look_up(anchor, index)
        first = torch.arange(len(edges), device=edges.device)[:, None, None, None] * centre.shape[1]
        self._start = (index + first).int().mul_(BINS)

    def derivatives(self, prediction: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            step = (self._inner + _REACH * spread.sqrt()) * (2 / BINS)
            places = (torch.arange(BINS, device=step.device) - (BINS - 1) / 2) * step[:, 0]
            tables = truncated_gaussian(self._offset[..., None] - places, self._half[..., None], spread[:, 0])
            bins = (prediction - self._anchor).mul_(step.reciprocal()).add_(BINS / 2).nan_to_num_().clamp_(0, BINS - 1)
            entries = bins.int().add_(self._start).flatten()
            score, information = (table.flatten().index_select(0, entries).view_as(prediction) for table in tables)
        if not (prediction.requires_grad or spread.requires_grad):
            return score, information
        exact = super().derivatives(prediction, spread)
        return score + (exact[0] - exact[0].detach()), information + (exact[1] - exact[1].detach())
