"""The detected devices' frequency responses as the data show them, which is where errors of timing are seen."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.evidence import Evidence
from unfolded_mm.system.band import Band
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

# So many of the strongest are enough, if they have no more entries than this.
_MOST, _MOST_ENTRIES = 96, 2**21
_FEWEST_SUBCARRIERS, _LEAST_NOISE = 8, 1e-4
# An antenna with less than this share of the usual weight, or of the usual power, is taken to be dead.
_OF_WEIGHT, _OF_POWER = 0.04, 0.35


@dataclass(frozen=True, eq=False)
class Responses:
    """Each estimated channel, with what it has left in the residual put back, and without the antennas' known effects.

    Attributes:
        values: complex [n, M, P], each of unit power, in the order of the ``frequencies`` [P].
        noise: their mean noise.
        devices: whose they are, [n].
        working: the antennas that show them, bool [M]. The others have zeros.
    """

    capture: Capture
    band: Band
    values: Tensor
    frequencies: Tensor
    noise: float
    devices: Tensor
    working: Tensor

    @classmethod
    def of(cls, evidence: Evidence) -> "Responses | None":
        """None if the capture shows nothing of delays."""
        problem, capture, channels = evidence.problem, evidence.problem.capture, evidence.channels
        band = capture.band
        if band is None or channels is None or band.independent or len(band.bins) < _FEWEST_SUBCARRIERS:
            return None
        count = min(int(evidence.detected.sum()), _MOST, max(_MOST_ENTRIES // channels[0, 0].numel(), 2))
        if not count:
            return None
        strongest = abs2(evidence.rows).sum(2).flatten().topk(count).indices
        frames, places = strongest // channels.shape[1], strongest % channels.shape[1]
        devices = evidence.devices[frames, places]
        amplitude = (capture.g / problem.noise_var[:, None])[frames, devices].sqrt().to(channels)
        pilots = capture.framed_pilots.expand(capture.frames, -1, -1, -1)[frames, devices] * amplitude[:, None, None]
        residual = band.to_subcarriers((evidence.residual / evidence.weights).unflatten(1, (-1, band.size)), 2)
        energy = abs2(pilots).sum(1).mean(1).clamp_min(1e-20)
        left = torch.stack(
            [(residual[frame] * own.conj()[..., None]).sum(0) for frame, own in zip(frames, pilots, strict=True)]
        )
        values = problem.ahead_of_gains(channels[frames, places].mT) + left / energy[:, None, None]
        values = values * (working := _working(values, evidence))
        power = abs2(values).mean((1, 2)).clamp_min(1e-30)
        noise = float((abs2(residual[..., working]).mean((1, 2, 3))[frames] / (energy * power)).mean())
        frequencies, order = band.frequencies.to(values.device).sort()
        values = (values * power.rsqrt()[:, None, None])[:, order].mT
        return cls(capture, band, values, frequencies, max(noise, _LEAST_NOISE), devices, working)

    def less(self, delays: Tensor) -> "Responses":
        """With the antennas' ``delays`` [M] taken out."""
        return replace(
            self, values=self.values * torch.exp(2j * torch.pi * delays[:, None] * self.frequencies).to(self.values)
        )


def _working(values: Tensor, evidence: Evidence) -> Tensor:
    """For ``values`` [n, P, M]. A dead antenna has no weight once it is known, and little power before."""
    weight, *powers = (part.mean((0, 1)) for part in (evidence.weights, abs2(values), abs2(evidence.observation)))
    power = torch.minimum(*(power / power.median() for power in powers))
    return (weight > _OF_WEIGHT * weight.median()) & (power > _OF_POWER)
