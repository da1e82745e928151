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
    basis, taken, shares = pilots.new_zeros(most, len(samples)), [], []
    left = whole = float(energies(samples).sum())
    for step in range(most):
        gains = energies(matched).div_(free).masked_fill_(free < _DEPENDENT, 0)
        device = int(gains.argmax())
        gain = float(gains[device])
        if gain <= max(least * left / (len(samples) - step), 1e-13 * whole):
            break
        direction = pilots[device] - (basis[:step].conj() @ pilots[device]) @ basis[:step]
        basis[step] = direction = direction / math.sqrt(free[device])
        overlap = pilots @ direction.conj()
        matched.addmm_(overlap[:, None], direction[None] @ samples, alpha=-1)
        free -= energies(overlap[:, None])
        taken.append(device)
        shares.append(gain / max(left, gain))
        left -= gain
    return torch.tensor(taken, dtype=torch.long, device=samples.device), shares
