"""With OFDM, a delay at each antenna, [M] in seconds. It tilts the phase between two antennas across the band."""

import math

import torch
from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.adaptation.responses import responses_of, shows_delays
from unfolded_mm.checking.chance import agreement, chance
from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, identity

# The band is cut into this many parts.
_PARTS = 4
# The weight of an antenna's mean delay, against that of the step to its neighbour.
_OF_MEANS = 0.04
# The steps that refine the delays, and the least power of an angle in them.
_STEPS, _FLOOR = 3, 0.003


class AntennaDelays(Hypothesis):
    kind, field, order = "timing", "antenna_delays", 3

    def possible(self, capture: Capture) -> bool:
        return shows_delays(capture) and capture.antenna_delays is None and capture.antennas > 1

    def screen(self, fit: Fit) -> bool:
        """Whether all devices agree on how the rotation to the next antenna changes across the band."""
        tilts = _tilts(responses_of(fit).values)
        return bool(agreement(tilts.imag + 0j).mean() > chance(tilts.shape[1] / 4))

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor:
        """The steps between antennas, added up. Their errors add up too, so the slow part is from mean delays."""
        values, frequencies, _ = responses_of(fit)
        alive, lag = fit.at_the_adc(values).flatten(0, 1).any(0), len(frequencies) // _PARTS
        working, radians = values[..., alive], -2 * math.pi * (frequencies[lag:] - frequencies[:-lag]).mean()
        rotations = torch.linalg.vecdot(working[:, :-lag], working[:, lag:], dim=1)
        means = (rotations * torch.sgn(rotations.sum(1, keepdim=True)).conj()).sum(0).angle() / radians
        steps = (unit := identity(len(means), means)).diff(dim=0)
        shown = steps.T @ _tilts(working).sum(0).angle() / radians + _OF_MEANS * means
        delays = torch.zeros_like(alive, dtype=values.real.dtype)
        delays[alive] = torch.linalg.solve(steps.T @ steps + _OF_MEANS * unit, shown).to(delays)
        turns = (-2 * math.pi * (frequencies - frequencies.mean())).to(delays)[:, None]
        for _ in range(_STEPS * fit.capture.on_lattice):
            delays = delays + _sharpening(values * torch.exp(-1j * turns * delays), turns, fit.capture)
        delays = delays.double() + model.get(self, 0)
        return delays - delays.mean()

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        spread, rate = value.square().mean().sqrt(), capture.R.shape[3] * (capture.subcarrier_spacing or 0)
        return f"timing: antenna delays of {spread * 1e9:.3g} ns rms, or {spread * rate:.2f} samples"


def _tilts(values: Tensor) -> Tensor:
    """How each device's rotation to the next antenna changes from one part of the band to the next, [3 n, M - 1]."""
    rotations, size = values[..., 1:] * values[..., :-1].conj(), values.shape[1] // _PARTS
    parts = rotations.unfold(1, size, size).sum(3)
    return (parts[:, :-1].conj() * parts[:, 1:]).flatten(0, 1)


def _sharpening(values: Tensor, turns: Tensor, capture: Capture) -> Tensor:
    """A Gauss-Newton step on Whittle's likelihood, sum h^H C^-1 h, with each device's C from its angular spectrum."""
    grid, slopes = FourierGrid(capture.array, 2), values * turns / turns.std()
    spectra = abs2(grid.analyse(values * grid.taper(turns))).mean(1, keepdim=True) * grid.norm + _FLOOR
    steering = grid.analyse(identity(capture.antennas, values))
    gradient = (slopes.conj() * grid.synthesise(grid.analyse(values) / spectra)).imag.sum((0, 1))
    curvature = sum(
        ((steering.conj() / own) @ steering.T * (each.mH @ each)).real
        for own, each in zip(spectra, slopes, strict=True)
    )
    # A delay that all antennas share, or that changes slowly along them, hardly shows.
    curvature.diagonal().add_(_OF_MEANS / 2 * curvature.diagonal().mean())
    return torch.linalg.solve(curvature, gradient) / turns.std()


HYPOTHESIS = AntennaDelays()
