"""What has been found, and the capture that states it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.cfo import phasors
from unfolded_mm.system.site import Site


@dataclass(frozen=True, eq=False)
class Timing:
    """What was found of delays, in seconds.

    Attributes:
        window: the earliest and the latest path, if the stated window does not hold them.
        antennas: each one's own delay, [M].
        widening: the width of that window over the stated one.
    """

    window: tuple[float, float] | None = None
    antennas: Tensor | None = None
    widening: float = 1.0


@dataclass(frozen=True, eq=False)
class Corrections:
    """For F frames. Each is None until it is found.

    Attributes:
        gains, dc: the receiver's, complex [M].
        frequency: [F, N], in cycles per symbol.
        power: [F, N], each device's over its stated gain.
        interference: [F, J, T], each interferer's symbols times the root of its gain. Spare rows are zero.
        timing: with OFDM, the delays that were found.
        site: the covariance that was learned.
        shared_angles: whether, with no site, crowded devices were found to share their angles.
    """

    gains: Tensor | None = None
    dc: Tensor | None = None
    frequency: Tensor | None = None
    power: Tensor | None = None
    interference: Tensor | None = None
    site: Site | None = None
    shared_angles: bool = False
    timing: Timing | None = None

    def __bool__(self) -> bool:
        return self.site is not None or self.shared_angles or bool(self.impairments)

    @property
    def impairments(self) -> set[str]:
        return {name for name, value in vars(self).items() if isinstance(value, Tensor | Timing)}

    def of_receiver(self) -> "Corrections":
        """Those that hold for other frames too."""
        return Corrections(self.gains, self.dc, site=self.site, shared_angles=self.shared_angles, timing=self.timing)

    def select(self, frames: slice) -> "Corrections":
        own = {name: getattr(self, name) for name in ("frequency", "power", "interference")}
        return replace(self, **{name: value[frames] for name, value in own.items() if value is not None})

    def with_frames(self, frames: Tensor, other: "Corrections") -> "Corrections":
        """These, with the devices' own corrections in ``frames``, bool [F], from ``other``."""

        def merged(own: Tensor | None, theirs: Tensor | None, neutral: float) -> Tensor | None:
            return own if theirs is None else torch.where(frames[:, None], theirs, neutral if own is None else own)

        return replace(
            self, frequency=merged(self.frequency, other.frequency, 0), power=merged(self.power, other.power, 1)
        )

    def applied(self, capture: Capture) -> Capture:
        """``capture`` with these stated. Interferers follow its own devices, as more of them."""
        if self.gains is not None:
            capture = capture.updated(antenna_gains=self.gains)
        if self.shared_angles:
            capture = capture.updated(shared_angles=True)
        if self.site is not None:
            capture = capture.updated(site=self.site)
        if self.timing is not None and capture.band is not None:
            if self.timing.window is not None:
                first, last = self.timing.window
                capture = capture.updated(band=replace(capture.band, min_delay=first, max_delay=last))
            if self.timing.antennas is not None:
                capture = capture.updated(antenna_delays=self.timing.antennas)
        if self.dc is not None:
            capture = capture.updated(dc_offset=self.dc)
        if self.frequency is not None:
            rotation = phasors(self.frequency, capture.times).to(capture.D)
            capture = capture.updated(D=capture.D * (rotation if capture.band is None else rotation[..., None]))
        if self.power is not None:
            capture = capture.updated(g=capture.g * self.power)
        return capture if self.interference is None else _with_interferers(capture, self.interference)

    def undone(self, result: Estimate, devices: int) -> Estimate:
        """A ``result`` on that capture as one on the original, with its ``devices`` alone and at their stated gains."""
        own = slice(devices)
        channels = result.channels[:, :, own]
        if self.power is not None:
            channels = channels * self.power.sqrt()[:, None]
        return replace(result, channels=channels, active=result.active[:, own], llr=result.llr[:, own])


def _with_interferers(capture: Capture, symbols: Tensor) -> Capture:
    gains = torch.linalg.vector_norm(symbols, dim=-1).double().square() / capture.pilot_length
    pilots = symbols * gains.rsqrt().nan_to_num(posinf=0)[..., None].to(symbols)

    def joined(own: Tensor, theirs: Tensor) -> Tensor:
        return torch.cat((own.expand(capture.frames, capture.devices, *theirs.shape[2:]), theirs.to(own)), dim=1)

    active = None if capture.s is None else joined(capture.s, gains > 0)
    return capture.updated(D=joined(capture.D, pilots), g=joined(capture.g, gains), s=active, H=None)
