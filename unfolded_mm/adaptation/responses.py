"""The detected devices' frequency responses as the data show them, which is where errors of timing are seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_mm.checking.fit import Fit
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, energies

# So many of the strongest are enough, if they have no more entries than this.
_MOST, _MOST_ENTRIES = 96, 2**21
_FEWEST_SUBCARRIERS = 8


class Responses(NamedTuple):
    """Each estimated channel plus its matched filter of the residual, without the antennas' known gains and delays.

    Attributes:
        values: complex [n, P, M], each of unit power, in the order of the ``frequencies`` [P].
        noise: their mean noise.
    """

    values: Tensor
    frequencies: Tensor
    noise: Tensor


def shows_delays(capture: Capture) -> bool:
    return capture.band is not None and not capture.band.independent and len(capture.band.bins) >= _FEWEST_SUBCARRIERS


def responses_of(fit: Fit) -> Responses:
    band = fit.capture.band
    assert band is not None
    residual = band.to_subcarriers((fit.unexplained / fit.weights.clamp_min(1)).unflatten(1, (-1, band.size)), 2)
    count = min(int(fit.detected.sum()), _MOST, _MOST_ENTRIES // fit.channels[0, 0].numel())
    strongest = energies(fit.rows).flatten().topk(max(count, 1)).indices
    frames, places = strongest // fit.order.shape[1], strongest % fit.order.shape[1]
    sent = fit.sent[frames, places]
    energy = abs2(sent).sum(1).mean(1).clamp_min(1e-20)
    left = torch.stack([(residual[f] * own.conj()[..., None]).sum(0) for f, own in zip(frames, sent, strict=True)])
    values = fit.channels[frames, places] + left / energy[:, None, None]
    power = abs2(values).mean((1, 2)).clamp_min(1e-30)
    frequencies, order = band.frequencies.to(values.device).sort()
    noise = (fit.noise.flatten()[frames] / (energy * power)).mean().nan_to_num(1, 1)
    return Responses((values * power.rsqrt()[:, None, None])[:, order], frequencies, noise)
