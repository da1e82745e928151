"""Scoring an estimate with no ground truth: hide some pilot symbols, estimate from the rest, and predict the hidden.

Each hidden sample is the ADC's output for an input y ~ CN(p, sigma^2 + v), where p = H_hat diag(sqrt(g)) D is the
prediction, sigma^2 the thermal noise and v the prediction's error variance. An ``Estimate`` does not state v, so
each frame takes the v of greatest likelihood. The hidden symbols' noise is independent of the estimate, so fitting
the noise of the seen ones earns nothing. Bare signs show p / sqrt(sigma^2 + v) alone, and so not p's amplitude.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.operations.likelihood import truncated_gaussian
from unfolded_mm.system.antennas import Antennas
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.cfo import phasors
from unfolded_mm.system.linearisation import thermal_noise
from unfolded_mm.system.planes import marked_first, per_frame, to_planes

HIDDEN_SHARE = 1 / 8
# v is sought within 80 dB of the signal's power, to within 0.04 dB.
_SPAN, _BISECTIONS = 1e8, 11


def hidden_symbols(capture: Capture, rng: np.random.Generator | int = 0) -> Tensor:
    """A random eighth of the pilot symbols, and at least one, as bool [T]. With OFDM these are whole OFDM symbols."""
    if (count := capture.pilot_length) < 2:
        raise InputError("the capture has one pilot symbol, so none can be hidden in place of ground truth: add H")
    return hidden_share(count, rng)


def hidden_share(count: int, rng: np.random.Generator | int = 0) -> Tensor:
    return torch.from_numpy(np.random.default_rng(rng).permutation(count) < math.ceil(HIDDEN_SHARE * count))


def split(capture: Capture, hidden: Tensor) -> tuple[Capture, Capture]:
    """The captures of the seen and of the ``hidden`` symbols (bool [T]). Both keep the times of the whole."""

    def part(symbols: Tensor) -> Capture:
        cells = capture.cells
        return capture.updated(
            R=capture.R[:, :, symbols],
            D=capture.D[..., symbols] if capture.band is None else capture.D[..., symbols, :],
            cells=None if cells is None else cells.unflatten(2, (len(symbols), -1))[:, :, symbols].flatten(2, 3),
            symbol_times=capture.times[symbols],
        )

    return part(~hidden), part(hidden)


def received(capture: Capture, channels: Tensor, used: Tensor | None = None, frequency: Tensor | None = None) -> Tensor:
    """H diag(sqrt(g)) D as samples [F, T S, M], of the devices ``used`` [F, N] with ``frequency`` offsets [F, N]."""
    # Narrowband is one subcarrier.
    pilots = capture.framed_pilots if capture.band else capture.framed_pilots[..., None]
    rows = (channels if capture.band else channels[..., None]).movedim(1, -1)
    pilots = pilots * capture.g.sqrt().to(pilots)[..., None, None]
    if frequency is not None:
        pilots = pilots * phasors(frequency, capture.times).to(pilots)[..., None]
    if used is not None:
        devices, used = marked_first(used)
        at = torch.arange(len(rows), device=rows.device)[:, None], devices
        pilots, rows = pilots.expand(len(rows), -1, -1, -1)[at] * used[..., None, None], rows[at]
    signal = torch.einsum("fktp,fkpm->ftpm", pilots, rows.to(pilots))
    return (capture.band.to_samples(signal, 2) if capture.band else signal).flatten(1, 2)


def predicted(estimate: Estimate, capture: Capture) -> Tensor:
    """p = H_hat diag(sqrt(g)) D, with any frequency offsets of ``estimate``: complex, like ``capture.samples``."""
    return received(capture, estimate.channels, frequency=estimate.frequency_offset).mT


def log_likelihood(estimate: Estimate, capture: Capture) -> Tensor:
    """The mean of ``log_likelihoods`` in each frame, [F]."""
    return log_likelihoods(estimate, capture).mean((1, 2, 3))


def log_likelihoods(estimate: Estimate, capture: Capture) -> Tensor:
    """The log-likelihood of each real sample, in nats: float64 [F, 2, T S, M], differentiable in the channels.

    It is log P(y in the sample's ADC cell), or for an unquantised sample the log density in the units of R. Antenna
    gains and DC offsets are those of ``estimate`` if it has any, and else those of ``capture``.
    """
    found = {name: value for name in ("antenna_gains", "dc_offset") if (value := getattr(estimate, name)) is not None}
    capture = capture.updated(**found).to(dtype=torch.float64)
    if "noise_var" in capture.guessed:  # v then stands for the noise too
        capture = capture.updated(noise_var=torch.zeros_like(capture.noise_var))
    antennas = Antennas.of(capture, thermal_noise(capture))
    amplitude = antennas.gains.abs()
    centre, half_width = replace(antennas, signal=_SPAN * antennas.signal).bounds()  # outer cells without end
    offset = centre - to_planes(predicted(estimate, capture).mT) / amplitude
    variance = _best_variance(offset.detach(), half_width, antennas)
    density = -offset.square() / variance - 0.5 * (math.pi * variance * amplitude.square()).log()
    # The cell is mirrored to the lower tail, where log Phi keeps its precision. Unused cells get a width, for NaN
    # in either branch would spoil the gradient.
    distance, half_width = offset.abs() / (variance / 2).sqrt(), half_width / (variance / 2).sqrt()
    near, far = (torch.special.log_ndtr(side * (half_width + antennas.unquantised) - distance) for side in (1, -1))
    mass = near + torch.log(-torch.expm1(far - near))
    return torch.where(antennas.unquantised, density, mass)


@torch.no_grad()
def _best_variance(offset: Tensor, half_width: Tensor, antennas: Antennas) -> Tensor:
    """sigma^2 + v, [F, 1, 1, M], by bisection of log v. At the maximum, the gradient needs no term for v."""
    error, factor = per_frame(antennas.signal), _SPAN
    for _ in range(_BISECTIONS):
        score, information = truncated_gaussian(offset, half_width, antennas.thermal + error * antennas.profile)
        # The heat equation gives d log P / d variance = score^2 - information / 2.
        slope = ((score.square() - information / 2) * antennas.profile).sum((1, 2, 3), keepdim=True)
        factor **= 0.5
        error = error * factor ** slope.sign()
    return antennas.thermal + error * antennas.profile
