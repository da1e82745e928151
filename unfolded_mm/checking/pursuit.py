"""Finding the devices of a frame with no estimator and no stated power: a second opinion on any estimate."""

import math
import statistics

import torch
from torch import Tensor

from unfolded_mm.checking.refit import Refit, refit, stands_out
from unfolded_mm.checking.regression import Design
from unfolded_mm.system.planes import energies

# A pilot with less than this share of its energy outside those already taken adds nothing.
_DEPENDENT = 1e-3
# The pursuit asks whether it is done once in this many steps.
_STRIDE = 8


def search(design: Design, frame: int) -> Refit:
    """The fit of the devices that stand out of one frame."""
    samples, columns = design.samples[frame], design.columns[frame]
    taken, _ = _pursue(samples, columns, design.capacity, stands_out(samples.shape[1], columns.shape[1]))
    found = refit(design, frame, taken)
    # Early picks may be wrong, and an ADC's distortion has few directions, so that some pilot always matches it.
    least = stands_out(directions(found.residual, found.freedom), columns.shape[1])
    real = torch.from_numpy(found.devices[found.power + found.error > least * found.error]).to(taken)
    kept = torch.isin(taken // design.taps, real)
    return found if kept.all() else refit(design, frame, taken[kept])


def match(samples: Tensor, pilots: Tensor, most: int = 16) -> float:
    """How much more of ``samples`` [F, T, M] the best ``most`` ``pilots`` [F, T, N] explain than unrelated ones would.

    It is a log-likelihood ratio per frame and antenna, and near 0 for pilots that were not sent.
    """
    return statistics.mean(_match(*frame, most) for frame in zip(samples, pilots, strict=True))


def _match(samples: Tensor, pilots: Tensor, most: int) -> float:
    symbols = len(samples)
    chance = stands_out(directions(samples, symbols), pilots.shape[1])
    _, shares = _pursue(samples, pilots, min(symbols // 3, most), 1)
    best = total = 0.0
    for step, share in enumerate(shares):
        total += -(symbols - step) * math.log(max(1 - share, 1e-6)) - chance
        best = max(best, total)
    return best


def directions(values: Tensor, freedom: int) -> float:
    """The independent terms in a pilot's match with ``values`` [T, M]: M for white noise, and 1 for one signal.

    ``freedom`` is the dimension of the space that their columns lie in.
    """
    values = values / values.abs().max().clamp_min(1e-30)
    gram = values.mH @ values if values.shape[1] < len(values) else values @ values.mH
    spread = float(energies(gram).sum() / gram.diagonal().real.sum().square().clamp_min(1e-30))
    return 1 / max(spread - 1 / freedom, 1 / values.shape[1])


def _pursue(samples: Tensor, pilots: Tensor, most: int, least: float) -> tuple[Tensor, list[float]]:
    """Orthogonal least squares: take the pilot that explains most of what is left, up to ``most`` times.

    It stops when that is under ``least`` times an average direction's part. Returns the devices, and the share of
    what was left that each explained.
    """
    samples, pilots = samples.to(torch.complex128), pilots.mH.to(torch.complex128).resolve_conj().contiguous()
    matched, free = pilots @ samples, energies(pilots)
    basis, shares = pilots.new_zeros(most, len(samples)), free.new_zeros(most)
    taken, left = shares.long(), energies(samples).sum(0, keepdim=True)
    floor, count = 1e-13 * left, left.new_zeros(1, dtype=torch.long)
    for step in range(most):
        # Reading a value stalls an accelerator. So a few steps may follow the last that counts, and are discarded.
        if step % _STRIDE == _STRIDE - 1 and count < step:
            break
        gain, device = energies(matched).div_(free).masked_fill_(free < _DEPENDENT, 0).max(0, keepdim=True)
        count += (count == step) & (gain > floor.maximum(least / (len(samples) - step) * left))
        pilot = pilots[device]
        direction = (pilot - (pilot @ basis[:step].mH) @ basis[:step]) * free[device].rsqrt()
        overlap = pilots @ direction.mH
        matched.addmm_(overlap, direction @ samples, alpha=-1)
        free -= energies(overlap)
        basis[step : step + 1], taken[step : step + 1] = direction, device
        shares[step : step + 1], left = gain / left.maximum(gain), left - gain
    return taken[:count], shares[:count].tolist()
