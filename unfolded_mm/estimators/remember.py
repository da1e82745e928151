"""Learning each device's covariance from its estimated channels, with no ground truth.

A few channels span too few directions for a sample covariance. So the covariance prior fits A diag(gamma) A^H + floor I
to each of them, which spreads a cluster and keeps a single path sharp, and those fits are averaged.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.priors.memory import floor_of
from unfolded_mm.estimators.unfolded.covariance_layers import shipped_layers
from unfolded_mm.operations.atoms import atoms_of
from unfolded_mm.operations.grid import FourierGrid, MatrixGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, eigh, unit_rows

# r is at most this, and half of it if N M is over that. N = 5000 and M = 128 then take 82 MB.
_RANK, _LARGE = 32, 2**18
# About so many of an OFDM channel's subcarriers are used.
_SUBCARRIERS = 4
# A detection counts from this log ratio on, and its channel is taken to have this error, over a channel's power.
_SURE, _ERROR = 5.0, 0.05
# An earlier covariance counts for so many channels, if the new ones agree with it.
_EARLIER = 4.0


def remembered(capture: Capture, result: Estimate) -> Tensor:
    """The ``covariance_factors`` [N, M, r] of ``capture``, brought up to date by its ``result``.

    ``capture`` is in standard form, and states the antennas' gains and delays. With S the sum of a device's fits and
    C its earlier covariance, the new one is S + 4 rho C at unit power. rho is the cosine between S and F F^H, which
    is near 0 for a device that has moved.
    """
    channels, factors, lags = result.channels, capture.covariance_factors, capture.lags
    if factors is None:
        factors = channels.new_zeros(result.llr.shape[1], capture.antennas, 0)
    rank = min(capture.antennas // 2 + 1, _RANK // (1 + (len(factors) * capture.antennas > _LARGE)))
    factors = pad(factors, (0, max(rank - factors.shape[2], 0))).clone()
    for device in (sure := result.llr > _SURE).any(0).nonzero()[:, 0]:
        rows = torch.atleast_3d(channels[sure[:, device], :, device]).mT
        rows = (rows if lags is None else rows / lags)[:, :: max(rows.shape[1] // _SUBCARRIERS, 1)]
        new = _fitted(capture, capture.ahead_of_gains(rows).flatten(0, 1)) / rows.shape[1]
        earlier = (own := factors[device]) @ own.mH
        agreement = torch.vdot(unit_rows(new.flatten()), unit_rows(earlier.flatten())).real
        earlier.diagonal().add_(floor_of(own[None])[0])
        factors[device] = factored(new + _EARLIER * agreement * earlier, factors.shape[2])
    return factors


def factored(covariance: Tensor, rank: int) -> Tensor:
    """The F [M, ``rank``] for which F F^H + floor I is nearest to ``covariance`` [M, M], at unit power per antenna.

    This is probabilistic PCA (Tipping and Bishop, 1999): the floor is the mean of the eigenvalues that are left out.
    """
    powers, directions = eigh(covariance / covariance.diagonal().real.mean())
    above = (powers - powers[: max(len(powers) - rank, 1)].mean()).relu()
    return pad(directions * above.sqrt(), (rank - len(powers), 0))


def _fitted(capture: Capture, rows: Tensor) -> Tensor:
    """The sum of the covariances [M, M] that the covariance prior fits to ``rows`` [n, M]."""
    basis = FourierGrid(capture.array) if capture.on_lattice else MatrixGrid(capture.antennas)
    parts, state, blocks = atoms_of(basis.array if capture.on_lattice else capture.geometry), dict[str, Tensor](), []
    shipped_layers().prior(
        rows, rows.real.new_full((len(rows),), _ERROR), geometry=capture.geometry, basis=basis, state=state
    )
    for atoms, kept in zip(parts, state.values(), strict=True):
        powers = abs2(rows[:, atoms.ports]).mean(1) @ kept
        for steering in atoms.steering:
            blocks.append((steering.T.to(rows) * powers[:-1]) @ steering.conj().to(rows) / steering.shape[1])
            blocks[-1].diagonal().add_(powers[-1])
    back = torch.cat([atoms.ports for atoms in parts]).argsort()
    return torch.block_diag(*blocks)[back][:, back]
