"""Orthogonal least squares (Chen, Billings and Luo, 1989), which needs no prior and no stated power."""

import torch
from torch import Tensor

from unfolded_mm.system.planes import energies

# A pilot with less than this share of its energy outside those already taken adds nothing.
_DEPENDENT = 1e-3
# Reading a value stalls an accelerator, so the pursuit asks whether it is done only once in this many steps.
_STRIDE = 8


def pursue(samples: Tensor, pilots: Tensor, most: int, least: float) -> tuple[Tensor, Tensor]:
    """Take the pilot that explains most of what is left, up to ``most`` times.

    A frame is done when that is under ``least`` times an average direction's part.

    Args:
        samples, pilots: complex [F, T, M], and [F, N, T] with rows of unit length.

    Returns:
        The pilots [F, K], and the share of what was left that each explained. It is 0 once a frame is done.
    """
    pilots, frames = pilots.conj().resolve_conj(), torch.arange(len(samples), device=samples.device)
    matched, free, left = pilots @ samples, energies(pilots), energies(samples).sum(1)
    basis, taken, shares, floor = pilots[:, :0], list[Tensor](), list[Tensor](), 1e-13 * left
    for step in range(max(most, 1)):
        gain, device = (energies(matched) / free).masked_fill_(free < _DEPENDENT, 0).max(1)
        going = (gain > floor.maximum(least / (samples.shape[1] - step) * left)) & (
            shares[-1] > 0 if step else most > 0
        )
        taken.append(device)
        shares.append(torch.where(going, gain / left.maximum(gain), 0))
        if (step + 1) % _STRIDE == 0 and not going.any():
            break
        pilot = pilots[frames, device, None]
        direction = (pilot - pilot @ basis.mH @ basis) * free[frames, device, None, None].clamp_min(_DEPENDENT).rsqrt()
        overlap = pilots @ direction.mH
        matched.baddbmm_(overlap, direction @ samples, alpha=-1)
        free, basis, left = free - energies(overlap), torch.cat((basis, direction), dim=1), left - gain
    return torch.stack(taken, dim=1), torch.stack(shares, dim=1)
