"""What a few frames show when they are examined with no estimator. Each cause is tested against this."""

import math
import statistics
from dataclasses import dataclass
from functools import cached_property

import torch

from unfolded_mm.checking.frames import Frames
from unfolded_mm.checking.noise import Noise, distortion, hidden
from unfolded_mm.checking.occupancy import CLOSE_POWER, shown_power
from unfolded_mm.checking.pursuit import directions, match, search
from unfolded_mm.checking.received_power import Level
from unfolded_mm.checking.refit import Refit
from unfolded_mm.checking.regression import Design
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.linearisation import thermal_noise
from unfolded_mm.system.operator import BURSTY
from unfolded_mm.system.planes import abs2

# The standard errors by which a measurement must be off to be a fault.
SIGMAS = 3.0
# Pilots that were not sent seldom match better than this.
MATCHED = 1.0
# The load up to which the search finds the active devices.
UNCROWDED = 0.55
# The share of active devices may be this many times activity_ratio.
_BUSY = 2.5
_LEAKING = 0.1


@dataclass(frozen=True, eq=False)
class Examination:
    """A few frames.

    Attributes:
        capture: those frames, with the input_power that their samples show if the stated one is far from it.
        guessed: which of ``g``, ``noise_var`` and ``input_power`` were estimated, and so cannot be at fault.
        occupancy: that power over the stated one.
    """

    capture: Capture
    guessed: frozenset[str]
    occupancy: float

    @classmethod
    def of(cls, capture: Capture, guessed: frozenset[str]) -> "Examination":
        shown = shown_power(capture)
        logs = (shown / capture.input_power).log()
        if logs.abs().max() > CLOSE_POWER:
            capture = capture.updated(input_power=shown)
        return cls(capture, guessed, math.exp(statistics.median(logs.tolist())))

    @cached_property
    def frames(self) -> Frames:
        return Frames.of(Problem.of(self.capture))

    @cached_property
    def design(self) -> Design:
        return Design.of(self.frames)

    @cached_property
    def fits(self) -> list[Refit]:
        return [search(self.design, frame) for frame in range(self.capture.frames)]

    @property
    def load(self) -> float:
        """The columns that active devices take of each row, in busy frames."""
        expected = self.capture.activity_ratio * self.capture.devices
        busy = expected + 2 * math.sqrt(expected / self.capture.frames)
        return busy * (self.design.taps + 1) / 2 / self.design.rows

    @property
    def gaussian(self) -> bool:
        """Whether the powers can be trusted. Pilots that come in bursts overload an ADC set for their mean power."""
        capture, pilots = self.capture, self.capture.framed_pilots[0]
        power = abs2(pilots if capture.band is None else capture.band.to_samples(pilots)).flatten(1).double()
        return capture.cells is None or float((power.square().mean(1) / power.mean(1).square()).nanmedian()) < BURSTY

    @cached_property
    def match(self) -> float:
        """How much better than chance the pilots explain the samples."""
        return match(self.design.samples, self.design.columns)

    @cached_property
    def directions(self) -> float:
        """How many antennas' worth of independent signal there is. Parallel channels give 1."""
        return statistics.median(directions(samples, len(samples)) for samples in self.design.samples)

    @cached_property
    def level(self) -> Level | None:
        """None if no device is surely found, or if the level was itself estimated."""
        return None if self.guessed & {"g", "input_power"} or self.match < MATCHED else Level.of(self.fits)

    @property
    def level_is_off(self) -> bool:
        return self.level is not None and self.level.differs(SIGMAS)

    @cached_property
    def noise(self) -> Noise:
        return self.noise_at(min(_BUSY * self.capture.activity_ratio, 1))

    def noise_at(self, activity: float) -> Noise:
        """The noise if a share ``activity`` of the devices that cannot be seen is active."""
        noise = Noise.of(self.fits, [hidden(fit, activity, fit.noise, self._gain) for fit in self.fits])
        # The fits take the noise to be at least a tiny share of the input, and rounding errors lie below that.
        raised = float(thermal_noise(self.capture).median()) / self.stated_noise
        if raised == 1:
            return noise
        return Noise(noise.value * raised, max(noise.low - 1, 0) * raised, noise.high * raised + 1)

    @property
    def stated_noise(self) -> float:
        """noise_var, or if it is zero a value too small to matter."""
        return float(self.capture.noise_var.median()) or 1e-30 * float(self.capture.input_power.median())

    @cached_property
    def foreign(self) -> float:
        """What the devices leave, over the most that noise, the ADC and devices that cannot be seen would."""
        activity, ratios = min(_BUSY * self.capture.activity_ratio, 1), []
        for fit in self.fits:
            # The weaker half of the residual's directions shows the noise, whatever was stated.
            values = torch.linalg.svdvals(fit.residual)[: fit.freedom]
            floor = 2 * float(values.median()) ** 2 / max(fit.freedom, self.capture.antennas)
            noise = max(floor, distortion(fit)[1] + fit.thermal * ("noise_var" not in self.guessed))
            ratios.append(fit.noise / (noise + hidden(fit, activity, fit.noise, self._gain)))
        return statistics.median_low(ratios)

    @property
    def _gain(self) -> float:
        return 10 ** (self.level.centre / 10) if self.level is not None and self.level_is_off else 1.0

    @property
    def leaks(self) -> bool:
        """With OFDM, whether so much of the signal fits no device that their measured powers say nothing of g."""
        shares = [(fit.noise - 1) / max(fit.total - 1, 1) for fit in self.fits]
        return self.capture.band is not None and statistics.median(shares) > _LEAKING and not self.noise_is_even

    @property
    def noise_is_even(self) -> bool:
        """Whether what the devices leave is as strong at every angle, which only noise is."""
        spectra = [abs2(torch.fft.fft(fit.residual)).mean(0) for fit in self.fits]
        spread = statistics.median(float(each.var() / each.mean().square().clamp_min(1e-30)) for each in spectra)
        return not spread > 4 / self.fits[0].freedom + 0.01

    @cached_property
    def white(self) -> bool:
        """Whether what the devices leave looks like noise, with no direction stronger than another."""
        terms = statistics.median(directions(fit.residual, fit.freedom) for fit in self.fits)
        return terms > 0.75 * self.capture.antennas

    @property
    def occupancy_is_off(self) -> bool:
        reach = CLOSE_POWER
        if self.capture.cells is not None:
            # Cells show the power of a Gaussian input, which a few devices or unequal antennas do not give.
            reach += statistics.median(1.2 * fit.dominance + 0.5 * fit.unevenness for fit in self.fits)
        return abs(math.log(self.occupancy)) > reach
