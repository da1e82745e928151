"""What a few frames show when they are examined with no estimator. Each cause is tested against this."""

import math
from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.checking.linear import linear_capture
from unfolded_mm.checking.noise import Noise
from unfolded_mm.checking.occupancy import CLOSE_POWER, shown_power
from unfolded_mm.checking.received_power import Level
from unfolded_mm.checking.refit import Refit, directions
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.linearisation import thermal_noise
from unfolded_mm.system.operator import BURSTY
from unfolded_mm.system.planes import abs2, energies

# Pilots that were not sent seldom match better than this.
MATCHED = 1.0
# A residual is white if it fills this share of the antennas' directions.
_WHITE = 0.75


class Examination:
    """Powers are in units of the stated noise with the ADCs' distortion. Tensors are [F] unless they say otherwise.

    Attributes:
        capture: the frames, with the input_power that their samples show if the stated one is far from it.
        guessed: which of ``g``, ``noise_var`` and ``input_power`` were estimated, and so cannot be at fault.
        occupancy: that power over the stated one, in the median frame.
        thermal: the share of the noise that is not the ADCs'.
        total: the samples' power.
        snr: the energy per antenna that g and D predict for each device, [F, N].
    """

    def __init__(self, capture: Capture, guessed: frozenset[str] = frozenset()) -> None:
        ratios = (shown := shown_power(capture)) / capture.input_power
        self.capture = capture.updated(input_power=shown) if ratios.log().abs().max() > CLOSE_POWER else capture
        self.guessed, self.occupancy = guessed, float(ratios.median())
        self.refit = refit = Refit(linear := linear_capture(self.capture))
        # Weighting antennas of unlike noise can leave less than their mean.
        self.thermal = (thermal_noise(self.capture) / linear.noise_var).clamp_max(1)
        self.total = abs2(refit.samples).mean((1, 2))
        first_taps = refit.flat.framed_pilots.unflatten(1, (capture.devices, -1))[:, :, 0]
        self.snr = linear.g * energies(first_taps) / linear.noise_var[:, None]

    @property
    def load(self) -> float:
        """The columns that active devices take of each row, in busy frames."""
        expected, flat = self.capture.activity_ratio * self.capture.devices, self.refit.flat
        busy = expected + 2 * math.sqrt(expected / flat.frames)
        return busy * (flat.devices / self.capture.devices + 1) / 2 / flat.pilot_length

    @property
    def gaussian(self) -> bool:
        """Whether the powers can be trusted. Pilots that come in bursts overload an ADC set for their mean power."""
        capture, pilots = self.capture, self.capture.framed_pilots[0]
        power = abs2(pilots if capture.band is None else capture.band.to_samples(pilots)).flatten(1).double()
        return capture.cells is None or float((power.square().mean(1) / power.mean(1).square()).nanmedian()) < BURSTY

    @cached_property
    def peakiness(self) -> Tensor:
        """0 if the ADCs' input is Gaussian, as Bussgang's model takes it. It is about 1 if one device makes it all.

        It is the sum of the devices' squared shares of the power, plus the relative variance of the antennas' powers
        if their ADCs are alike.
        """
        shares = self.refit.powers[0] / (self.refit.flat.pilot_length * self.total[:, None] + 1e-30)
        by_antenna = abs2(self.refit.samples).mean(1) / (self.total[:, None] + 1e-30)
        return shares.square().sum(1).clamp_max(1) + by_antenna.var(1, correction=0) * (
            self.capture.unquantised is self.capture.antenna_levels is None
        )

    @cached_property
    def directions(self) -> float:
        return directions(self.refit.residual, self.refit.freedom)

    @property
    def white(self) -> bool:
        """Whether what the devices leave looks like noise, with no direction stronger than another."""
        return self.directions > _WHITE * self.capture.antennas

    @property
    def matched(self) -> bool:
        return bool(self.refit.match.mean() > MATCHED)

    @cached_property
    def limit(self) -> Tensor:
        """The least energy that neither noise nor distortion would give a silent device, [F, 1]."""
        leaking = self.peakiness * (1 - self.thermal) + (self.capture.band is not None) * self.total / 2
        noise = self.refit.noise * self.refit.flat.pilot_length / self.refit.freedom
        return (self.refit.chance(self.directions) * (noise + leaking))[:, None]

    @cached_property
    def level(self) -> Level | None:
        """None if no device is surely found, or if the level was itself estimated."""
        return None if self.guessed & {"g", "input_power"} or not self.matched else self.level_with(1)

    def level_with(self, factors: Tensor | float) -> Level | None:
        """If g were multiplied by ``factors``."""
        bias = float((self.peakiness * (1 - self.thermal)).mean())
        return Level.of(self.refit.powers[0], self.snr * factors, self.limit, bias)

    @cached_property
    def noise(self) -> Noise:
        """Up to twice the stated share of the devices that cannot be seen may be active."""
        refit, rows, power = self.refit, self.refit.flat.pilot_length, self.refit.powers[0]
        unseen = (
            self.snr * (power == 0) * (10 ** (self.level.centre / 10) if self.level and self.level.differs() else 1)
        )
        # A strong device is hidden too when it fades. With OFDM a device has weak taps that are not found.
        hidden = 2 * self.capture.activity_ratio * (unseen / (1 + (unseen / self.limit).square())).sum(1) / rows
        hidden = hidden + (self.capture.band is not None) * (self.total - refit.noise) / 5
        hidden = hidden.masked_fill(rows - refit.freedom >= refit.capacity, torch.inf)
        samples = float(refit.freedom.sum()) * self.directions
        return Noise.of(refit.noise, self.thermal, self.total, self.peakiness, hidden, samples)
