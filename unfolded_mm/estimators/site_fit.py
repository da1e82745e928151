"""Fitting a ``Site`` to known channels, by EM."""

import torch
from torch import Tensor

from unfolded_mm.operations.inverse import inverse_and_log_det
from unfolded_mm.system.planes import abs2, identity, unit_rows
from unfolded_mm.system.site import Site

_COMPONENTS, _ROUNDS = (4, 16, 32, 64, 128), 12
# A component is drawn towards the pooled covariance as if by this many channels, and has at least this many of its own.
_SHRINKAGES, _FEWEST = (0.3, 1.0, 3.0, 10.0, 30.0), 20
# Every covariance has this floor, as channels that it was not learned from may lie anywhere.
_FLOOR = 1e-4
# The pooled covariance is a component too, with this weight, for a channel that is like none of the others.
_UNFORESEEN = 0.015
# Fits are judged in this much noise, about as estimates see them.
_NOISE = 3e-3
# EM adds this share of the pooled covariance to each component's. Without it a channel stays in its first component,
# whose weakest directions it has shaped itself.
_BLUR = 0.1
# Bounds on the channels times the entries of all covariances, and on those entries.
_MOST_WORK, _MOST_ENTRIES = 1e10, 2**22


@torch.no_grad()
def fit_site(channels: Tensor, held_out: Tensor, generator: torch.Generator) -> Site:
    """From ``channels`` [n, M]. The number of components, and their shrinkage, are those that suit ``held_out``."""
    antennas = channels.shape[1]
    channels, held_out = (unit_rows(rows) * antennas**0.5 for rows in (channels, held_out))
    best = _from_shares(channels, channels.real.new_ones(len(channels), 1), 0)
    for count in _COMPONENTS:
        if count * _FEWEST > len(channels) or count * antennas**2 > _MOST_ENTRIES:
            break
        order = torch.randperm(len(channels), generator=generator)
        rows = channels[order[: int(_MOST_WORK / (count * antennas**2))]]
        shares = torch.nn.functional.one_hot(abs2(rows @ rows[:count].mH).argmax(1), count).to(rows.real)
        for _ in range(_ROUNDS):
            shares = _log_densities(_from_shares(rows, shares, _SHRINKAGES[2]), rows, _BLUR).softmax(1)
        trials = (best, *(_from_shares(rows, shares, shrinkage) for shrinkage in _SHRINKAGES))
        best = max(trials, key=lambda site: float(_log_densities(site, held_out).logsumexp(1).mean()))
        if best is trials[0]:
            break
    if len(best.weights) == 1:
        return best
    weights = torch.cat(((1 - _UNFORESEEN) * best.weights, best.weights.new_tensor([_UNFORESEEN])))
    return Site(torch.cat((best.covariances, best.covariance[None])), weights)


def _from_shares(rows: Tensor, shares: Tensor, shrinkage: float) -> Site:
    """The covariances of ``rows`` [n, M], which belong to each component by their ``shares`` [n, C]."""
    pooled, counts = rows.T @ rows.conj() / len(rows), shares.sum(0) + 1e-3
    sums = torch.stack([(rows[share > 1e-4].T * share[share > 1e-4]) @ rows[share > 1e-4].conj() for share in shares.T])
    floor = (_FLOOR + 0.1 / len(rows)) * identity(rows.shape[1], rows)
    return Site((sums + shrinkage * pooled) / (counts + shrinkage)[:, None, None] + floor, counts / counts.sum())


def _log_densities(site: Site, rows: Tensor, blur: float = 0) -> Tensor:
    """log p(row, component), [n, C], less a constant."""
    noise = _NOISE * identity(site.antennas, rows) + blur * site.covariance
    inverses, log_dets = inverse_and_log_det(site.covariances + noise)
    distances = torch.stack([torch.linalg.vecdot(rows, rows @ inverse.T).real for inverse in inverses], dim=1)
    return site.weights.log() - log_dets - distances
