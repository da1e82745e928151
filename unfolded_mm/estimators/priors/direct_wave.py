"""The direct wave of a device near a long array. Its front is curved, so it spreads over many angles of the grid.

A few numbers describe it. It is fitted to u and passed whole, and the prior shrinks only the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Prior, Shrinkage
from unfolded_mm.operations.denoising import Known
from unfolded_mm.operations.grid import Grid
from unfolded_mm.system.planes import abs2, phasor, take_rows, to_complex, to_planes

# Earlier layers leave too much interference. A shorter array sees no curve worth fitting.
FIRST_WAVE_LAYER, _FEWEST_ANTENNAS = 2, 48
# The wave's amplitude and phase along the array are a polynomial with this many terms.
_TERMS = 5
# A device has a wave if that holds this share of its power, and this many times what any plane wave holds.
_LEAST_SHARE, _BETTER = 0.15, 1.5
# Scattered rays pass that test now and then. So a frame is first sampled: a third of a few devices must pass this one.
_SAMPLED, _CLEAR_SHARE, _CLEARLY_BETTER = 6, 0.3, 2.5
# Weaker than this against the device's stated power, a wave is another device's, leaking through the pilots.
_LEAST_POWER = 0.05


@torch.no_grad()
def near_frames(x: Tensor, llr: Tensor, grid: Grid) -> Tensor | None:
    """The frames [F] in which the likeliest devices of ``x`` have curved waves, or None if there is no such frame."""
    if len(grid.array) > 1 or grid.array[0] < _FEWEST_ANTENNAS:
        return None
    llr, rows = llr[:, 0, :, 0].topk(min(_SAMPLED, llr.shape[2]))
    sample = to_complex(take_rows(x, rows))
    _, share, gain = strongest_chirp(grid.synthesise(sample))
    curved = ((share > _CLEAR_SHARE) & (gain > _CLEARLY_BETTER) & (llr > 0)).sum(1)
    near = 3 * curved >= (llr > 0).sum(1).clamp_min(1)
    return near if near.any() else None


@torch.no_grad()
def strongest_chirp(channels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The exp(j (w m + q m^2)) that best matches each of ``channels`` [..., M].

    Returns:
        The chirp, its share of the channel's power, and that over the best plane wave's.
    """
    antennas = channels.shape[-1]
    lag, place = antennas // 4, _places(channels)
    # h[m + lag] conj(h[m]) turns a chirp into a tone of frequency 2 q lag.
    _, tone = _peak(channels[..., lag:] * channels[..., :-lag].conj(), 4 * antennas)
    curve = phasor(tone / (2 * lag) * place.square())
    held, slope = _peak(channels * curve.conj(), 2 * antennas)
    plane, _ = _peak(channels, 2 * antennas)
    return curve * phasor(slope * place), held / (antennas * abs2(channels).sum(-1)), held / plane


def fitted_wave(channels: Tensor, chirp: Tensor) -> Tensor:
    """The part of ``channels`` that is ``chirp`` times a slow change along the array, which a sphere's front has."""
    basis = torch.linalg.qr(torch.vander(_places(channels) / channels.shape[-1], _TERMS)).Q.to(channels)

    def along(front: Tensor) -> Tensor:
        return front * ((channels * front.conj()) @ basis @ basis.T)

    return along(along(chirp).detach().sgn())


@dataclass(frozen=True, eq=False)
class DirectWavePrior:
    """``rest`` on what is left of u without each likely device's wave, in the ``frames`` [F] that are marked.

    Attributes:
        rest: the prior, given the rows [F, 1, K, 1] that a wave proves active.
        least_power: a wave proves its device active only if it has this share of the stated power.
    """

    rest: Callable[[Tensor], Prior]
    known: Known
    grid: Grid
    frames: Tensor
    least_power: float = 0.0

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        wave, found = self._waves(u)
        planes = to_planes(wave)
        rest = self.rest(found).shrinkage(y - planes, u - planes, step, noise)
        assert rest.slope is not None
        # Each of the wave's terms follows u fully, at the angles where the wave is.
        powers = abs2(wave.detach())[:, None]
        followed = (_TERMS * powers / powers.sum(-1, keepdim=True).clamp_min(1e-20)).clamp_max(1)
        slope = torch.addcmul(rest.slope, followed, (1 - rest.slope).relu())
        update = torch.addcmul(planes, u - planes, rest.gain) if rest.update is None else planes + rest.update
        return rest._replace(update=update, slope=slope)

    def _waves(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's wave over the angles, [F, K, G], and the rows that it proves active, [F, 1, K, 1]."""
        grid, rows = self.grid, to_complex(u)
        likely = (self.known.llr[:, 0, :, 0] > 0) & self.frames[:, None]
        if not likely.any():
            return torch.zeros_like(rows), likely[:, None, :, None]
        channels = grid.synthesise(rows[likely])
        chirp, share, gain = strongest_chirp(channels)
        received = share * abs2(channels).mean(-1) / self.known.snr[:, 0, :, 0][likely]
        has = (share > _LEAST_SHARE) & (gain > _BETTER) & (received > _LEAST_POWER)
        waves = grid.analyse(fitted_wave(channels, chirp) * has[:, None])
        proof = has & (received > self.least_power)
        return torch.zeros_like(rows).index_put((likely,), waves), likely.index_put((likely,), proof)[:, None, :, None]


def _places(channels: Tensor) -> Tensor:
    antennas = channels.shape[-1]
    return torch.arange(antennas, dtype=channels.real.dtype, device=channels.device) - (antennas - 1) / 2


def _peak(values: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """The largest |DFT|^2 along the last axis, and its frequency in [-pi, pi), which keeps that axis."""
    height, index = abs2(torch.fft.fft(values, bins)).max(-1)
    return height, ((index[..., None] + bins // 2) % bins - bins // 2).to(height.dtype) * (2 * math.pi / bins)
