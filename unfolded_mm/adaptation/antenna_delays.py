"""A delay at each antenna. It tilts the phase from one antenna to the next across the band, alike for all devices."""

import math

import torch
from torch import Tensor

from unfolded_mm.adaptation.responses import Responses
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.planes import abs2

_PARTS, _FEWEST_DEVICES = 4, 3
# Delays show if their steps have this many times the power that chance gives, on average or at one antenna.
_ON_AVERAGE, _AT_ONE = 2.5, 12.0
# And if they would leave this share of a channel's noise.
_MATTERS = 0.05
# Subcarriers this many times 1 / max_delay apart are still alike. And the weight of a mean delay, against a step's.
_COHERENT, _OF_MEANS = 0.3, 0.04
_STEPS, _SUBCARRIERS, _FLOOR, _RIDGE = 3, 32, 0.003, 0.02


def show(responses: Responses) -> bool:
    tilts, _ = _tilts(responses)
    # A device may keep its channel from frame to frame, so it counts once.
    devices, which = responses.devices.unique(return_inverse=True)
    if len(devices) < _FEWEST_DEVICES or tilts.shape[1] < 2:
        return False
    tilts = tilts.new_zeros(len(devices), tilts.shape[1]).index_add_(0, which, tilts)
    total = tilts.sum(0)
    scatter = (tilts * torch.sgn(total).conj()).imag.square().sum(0) / abs2(total).clamp_min(1e-30)
    scatter = scatter.maximum(scatter.mean()) * len(devices) / (len(devices) - 1)
    standing, slack = total.angle().square() / scatter.clamp_min(1e-30), 1 + 10 / len(devices)
    shown = standing.mean() > _ON_AVERAGE * slack or standing.max() > _AT_ONE * slack
    return bool(shown) and _error(_chained(responses), responses) > _MATTERS * responses.noise


def step(responses: Responses, first: bool) -> tuple[Tensor, float]:
    """The delays [M] that are left in ``responses``, with a mean of 0, and their effect over the noise."""
    delays = (
        _start(responses) if first else torch.zeros_like(responses.frequencies[:1]).expand(responses.capture.antennas)
    )
    for _ in range(_STEPS * responses.capture.on_lattice):
        delays = delays + _sharpening(responses.less(delays))
    delays = delays - delays.mean()
    return delays, _error(delays, responses) / responses.noise


def _error(delays: Tensor, responses: Responses) -> float:
    """The share of a channel's power that ``delays`` move."""
    return float(delays.var(correction=0) * (2 * math.pi) ** 2 * responses.frequencies.var())


def _tilts(responses: Responses) -> tuple[Tensor, float]:
    """How each device's rotation to the next working antenna changes over so many Hz, complex [n, working - 1]."""
    values = responses.values[:, responses.working]
    rotations = values[:, 1:] * values[:, :-1].conj()
    parts = torch.stack([part.mean(2) for part in rotations.tensor_split(_PARTS, dim=2)], dim=2)
    centres = torch.stack([part.mean() for part in responses.frequencies.tensor_split(_PARTS)])
    return (parts[..., 1:] * parts[..., :-1].conj()).sum(2), float(centres.diff().mean())


def _chained(responses: Responses) -> Tensor:
    """Delays that need neither the antennas' phases nor their places."""
    tilts, hertz = _tilts(responses)
    steps = tilts.sum(0).angle().double() / (-2 * math.pi * hertz)
    return torch.nn.functional.pad(steps.cumsum(0), (1, 0))[(responses.working.cumsum(0) - 1).relu()]


def _start(responses: Responses) -> Tensor:
    """Errors add up along the chain, so its slow part is taken from each antenna's mean delay against the others'."""
    values, frequencies = responses.values, responses.frequencies
    lag = max(round(min(len(frequencies) / _PARTS, _COHERENT / max(responses.band.reach, 1e-9))), 1)
    rotations = torch.linalg.vecdot(values[..., :-lag], values[..., lag:])
    angles = (rotations * torch.sgn(rotations.sum(1, keepdim=True)).conj()).sum(0).angle().double()
    means = angles / (-2 * math.pi * (frequencies[lag:] - frequencies[:-lag]).mean())
    identity = torch.diag(torch.ones_like(means))
    steps = identity.diff(dim=0)
    return torch.linalg.solve(
        steps.T @ steps + _OF_MEANS * identity, steps.T @ _chained(responses).diff() + _OF_MEANS * means
    )


def _sharpening(responses: Responses) -> Tensor:
    """A Gauss-Newton step on Whittle's likelihood, sum u^H C^-1 u with each device's C from its angular spectrum."""
    every = slice(None, None, -(-len(responses.frequencies) // _SUBCARRIERS))
    values, frequencies = responses.values[..., every], responses.frequencies[every]
    grid, antennas = FourierGrid(responses.capture.array, 2), values.shape[1]
    spectrum = abs2(grid.analyse(values.mT * grid.taper(values.real))).mean(1) * grid.norm
    steering = grid.analyse(torch.diag(torch.ones_like(values[0, :, 0])))
    unit = float(frequencies.std())
    slopes = values * ((frequencies - frequencies.mean()) / unit).to(values.real)
    gradient, curvature = torch.zeros_like(values[0, :, 0].real), torch.zeros_like(steering[:, :antennas].real)
    for own, slope, powers in zip(values, slopes, spectrum + _FLOOR, strict=True):
        precision = (steering.conj() / powers) @ steering.T
        gradient += (slope.conj() * (precision @ own)).imag.sum(1)
        curvature += (precision * (slope.conj() @ slope.T)).real
    # A delay that all antennas share, or that changes slowly along them, hardly shows.
    ridge = _RIDGE * curvature.diagonal().mean() * torch.diag(torch.ones_like(gradient))
    return -torch.linalg.solve(curvature + ridge, gradient).double() / (2 * math.pi * unit)
