"""Ranges of operating points: what a model is trained on, and so what it can be trusted on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError, check_choice, check_number
from unfolded_mm.simulation.bank import ChannelBank
from unfolded_mm.simulation.pilots import zadoff_chu_count
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.simulation.waveform import Waveform
from unfolded_mm.system.capture import Capture

SPANS = ("antennas", "devices", "pilot_length", "activity", "snr_db")
_MOST_DRAWS = 1000


@dataclass(frozen=True, kw_only=True)
class Ranges:
    """A distribution over scenarios. The defaults are the first stage of the shipped weights' training.

    Sizes and activity are log-uniform over their [low, high] spans, and the SNR is uniform in dB. The other fields
    map each choice to its weight.

    Attributes:
        bits: keyed by the number of bits, or by ``none``.
        planar: the share of planar arrays.
        fixed_gain: the share of points with no gain control.
        clip: the span of the uniform quantiser's full scale, in standard deviations.
        power_errors: the share of points whose devices' powers are off, by up to 8 dB rms.
        ofdm: the share of OFDM points. They have 12 to 36 subcarriers, and four samples for each pilot symbol drawn.
        waveform: keys of ``Waveform``, which make every point OFDM of that kind, with ``pilot_length`` symbols.
        load: the span of the expected active devices per pilot symbol, outside which a point is drawn again.
    """

    antennas: Sequence[int] = (16, 256)
    devices: Sequence[int] = (50, 1000)
    pilot_length: Sequence[int] = (16, 200)
    activity: Sequence[float] = (0.02, 0.2)
    snr_db: Sequence[float] = (-15.0, 30.0)
    channel: Mapping[Any, float] = field(
        default_factory=lambda: {
            "suburban_macro": 2,
            "urban_macro_8": 5,
            "urban_macro_15": 2,
            "urban_micro": 2,
            "clusters": 2,
            "rayleigh": 2,
            "irregular": 6,
        }
    )
    pilots: Mapping[str, float] = field(default_factory=lambda: {"qpsk": 6, "gaussian": 2, "zadoff_chu": 1, "bpsk": 1})
    power_control: Mapping[str, float] = field(default_factory=lambda: {"full": 3, "fractional": 1, "none": 2})
    bits: Mapping[Any, float] = field(default_factory=lambda: {"1": 5, "2": 5, "3": 5, "4": 2, "6": 1, "none": 3})
    quantiser: Mapping[str, float] = field(default_factory=lambda: {"lloyd_max": 2, "uniform": 1})
    clip: Sequence[float] = (0.8, 4.0)
    planar: float = 0.08
    fixed_gain: float = 0.1
    power_errors: float = 0.0
    ofdm: float = 0.0
    waveform: Mapping[str, Any] = field(default_factory=dict)
    load: Sequence[float] = (1e-6, 1e6)

    def __post_init__(self) -> None:
        for name in (*SPANS, "clip", "load"):
            span = getattr(self, name)
            if isinstance(span, str) or not isinstance(span, Sequence) or len(span) != 2:
                raise InputError(f"ranges.{name} is {span!r}: give [low, high]")
            check_number(f"ranges.{name}[0]", span[0], -100 if name == "snr_db" else 1e-6)
            check_number(f"ranges.{name}[1]", span[1], span[0])
        Scenario(**{name: getattr(self, name)[1] for name in SPANS})
        for name in ("channel", "pilots", "power_control", "bits", "quantiser"):
            weights = getattr(self, name)
            if not isinstance(weights, Mapping) or not any(weights.values()):
                raise InputError(f"ranges.{name} is {weights!r}: give at least one choice with a weight above 0")
            for choice, weight in weights.items():
                check_number(f"ranges.{name}.{choice}", weight)
        for choice in self.bits:
            check_choice("a key of ranges.bits", str(choice), (*"12345678", "none"))
        for name in ("planar", "fixed_gain", "power_errors", "ofdm"):
            check_number(f"ranges.{name}", getattr(self, name), 0, 1)
        self._check_waveform()

    def _check_waveform(self) -> None:
        if not isinstance(self.waveform, Mapping):
            raise InputError(f"ranges.waveform is {self.waveform!r}: give keys and values, such as subcarriers: 48")
        for key in self.waveform:
            check_choice("a key of ranges.waveform", key, [each.name for each in fields(Waveform)])
        if self.waveform and self.ofdm:
            raise InputError("ranges.ofdm has no effect, because ranges.waveform makes every point OFDM: set it to 0")

    def draw(self, rng: np.random.Generator, **fixed: Any) -> Scenario:
        """A random scenario, with the settings in ``fixed`` in place of the drawn ones."""
        for _ in range(_MOST_DRAWS):
            drawn = self._drawn(rng)
            if self.load[0] <= drawn["activity"] * drawn["devices"] / drawn["pilot_length"] <= self.load[1]:
                return Scenario(**(drawn | self._extras(rng, drawn | fixed) | fixed))
        raise InputError(f"ranges.load is {list(self.load)}, which the other ranges hardly ever give: widen it")

    def _drawn(self, rng: np.random.Generator) -> dict[str, Any]:
        antennas, devices, pilot_length = (round(_log_uniform(rng, getattr(self, name))) for name in SPANS[:3])
        rows = 1
        if rng.random() < self.planar:
            rows = int(rng.integers(1, math.isqrt(antennas) + 1))
            antennas = min(-(-antennas // rows), self.antennas[1] // rows) * rows
        pilots, quantiser, bits = _pick(rng, self.pilots), _pick(rng, self.quantiser), str(_pick(rng, self.bits))
        if pilots == "zadoff_chu" and devices > zadoff_chu_count(pilot_length):
            pilots = "qpsk"
        return {
            "antennas": antennas,
            "array_rows": rows,
            "devices": devices,
            "pilot_length": pilot_length,
            "activity": _log_uniform(rng, self.activity),
            "snr_db": rng.uniform(self.snr_db[0], self.snr_db[1]),
            "channel": _pick(rng, self.channel),
            "clusters": int(rng.integers(2, 9)),
            "pilots": pilots,
            "power_control": _pick(rng, self.power_control),
            "bits": None if bits == "none" else int(bits),
            "quantiser": quantiser,
            "clip": _log_uniform(rng, self.clip) if quantiser == "uniform" else None,
            "gain_control": "fixed" if rng.random() < self.fixed_gain else "frame",
        }

    def _extras(self, rng: np.random.Generator, drawn: Mapping[str, Any]) -> dict[str, Any]:
        """These take no random numbers unless they are asked for."""
        extras = dict(self.waveform)
        if isinstance(bank := drawn["channel"], ChannelBank) and bank.subcarriers:
            extras.setdefault("subcarriers", bank.subcarriers)
        if drawn["channel"] == "near_field":
            extras["rician_k_db"] = rng.uniform(-10, 10)
        if self.power_errors and rng.random() < self.power_errors:
            extras["power_error_db"] = rng.uniform(0, 8)
        if self.ofdm and "subcarriers" not in extras and rng.random() < self.ofdm:
            subcarriers = 12 * int(rng.integers(1, 4))
            symbols = max(round(4 * drawn["pilot_length"] / subcarriers), 1)
            extras |= {"subcarriers": subcarriers, "pilot_length": symbols, "pilots": "qpsk"}
        return extras


def operating_point(capture: Capture) -> dict[str, float]:
    """Where ``capture`` lies on each of ``SPANS``. The SNR is that of a device of mean gain."""
    snr_db = 10 * (capture.received_powers().mean() / capture.noise_var.mean()).detach().log10()
    values = capture.antennas, capture.devices, capture.pilot_length, capture.activity_ratio, float(snr_db)
    return dict(zip(SPANS, values, strict=True))


def _log_uniform(rng: np.random.Generator, span: Sequence[float]) -> float:
    return min(max(math.exp(rng.uniform(math.log(span[0]), math.log(span[1]))), span[0]), span[1])


def _pick(rng: np.random.Generator, weights: Mapping[Any, float]) -> Any:
    odds = np.array(list(weights.values()), dtype=float)
    return list(weights)[rng.choice(len(odds), p=odds / odds.sum())]
