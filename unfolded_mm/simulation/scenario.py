"""An operating point: everything that decides how frames are drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from unfolded_mm import limits
from unfolded_mm.errors import InputError, check_choice, check_integer, check_number
from unfolded_mm.simulation import scm, tr38901
from unfolded_mm.simulation.bank import ChannelBank
from unfolded_mm.simulation.channels import ChannelModel, FewClusters, Rician, Scm, rayleigh
from unfolded_mm.simulation.impairments import Impairments
from unfolded_mm.simulation.irregular import irregular, shared_angles
from unfolded_mm.simulation.near_field import NearField
from unfolded_mm.simulation.nr import NR_PILOTS
from unfolded_mm.simulation.path_loss import POWER_CONTROL
from unfolded_mm.simulation.pilots import PILOTS
from unfolded_mm.simulation.waveform import Waveform
from unfolded_mm.system.geometry import Geometry, read_geometry
from unfolded_mm.system.quantiser import MAX_BITS, Quantiser
from unfolded_mm.system.tensors import complex_tensor

CHANNELS = (
    *scm.SCENARIOS,
    "clusters",
    "rayleigh",
    "rician",
    "irregular",
    "near_field",
    "shared_angles",
    *tr38901.SCENARIOS,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario(Impairments, Waveform):
    """The defaults are the paper's setting. ``Impairments`` has the keys for a real receiver, ``Waveform`` for OFDM.

    Attributes:
        antennas: M.
        array_rows: more than 1 makes the array planar, with ``antennas / array_rows`` columns.
        antenna_positions, antenna_polarisation, antenna_panel: a stated array, as for ``Capture``. Panels face along x.
        devices: N.
        pilot_length: T.
        activity: the probability that a device transmits in a frame.
        snr_db: mean(g) / noise_var, or with ``snr_reference="total"`` the expected received power over noise_var.
        channel: one of ``CHANNELS``, or a ``ChannelModel``.
        clusters: the number of clusters of the ``clusters`` and ``near_field`` models.
        static_devices: whether the devices keep their places and angles, and only fade. The cell and its receiver are
            then the same for every seed. A number picks another cell: true is cell 1.
        rician_k_db: the K-factor of the ``rician`` and ``near_field`` models.
        pilots: ``qpsk``, ``bpsk``, ``gaussian``, ``zadoff_chu`` or an array [N, T]. With OFDM also NR's ``srs``,
            ``prach`` and ``dmrs``, or an array [N, T, P].
        power_control: ``full``, ``fractional``, ``none``, or the share of the path loss in dB that is made up for.
        bits: the ADC's resolution. None leaves the signal unquantised.
        quantiser: ``lloyd_max``, ``uniform``, ``custom`` (``thresholds`` and ``levels``) or ``none``.
        clip: the full scale of the uniform quantiser in standard deviations. None picks the best.
        thresholds: of the custom quantiser, in standard deviations of a real part of Y. Likewise ``levels``.
        gain_control: ``frame`` scales the quantiser to each frame's power, ``fixed`` to the expected power.
    """

    antennas: int = 128
    array_rows: int = 1
    devices: int = 200
    pilot_length: int = 100
    activity: float = 0.1
    snr_db: float = 10.0
    snr_reference: str = "device"
    channel: str | ChannelModel = "urban_macro_8"
    clusters: int = 4
    rician_k_db: float = 10.0
    static_devices: bool | int = False
    pilots: Any = "qpsk"
    power_control: str | float = "full"
    radius_m: float = 1000.0
    min_distance_m: float = 35.0
    bits: int | None = 3
    quantiser: str = "lloyd_max"
    clip: float | None = None
    thresholds: Sequence[float] | None = None
    levels: Sequence[float] | None = None
    gain_control: str = "frame"
    antenna_positions: Any = None
    antenna_polarisation: Any = None
    antenna_panel: Any = None

    def __post_init__(self) -> None:
        for name in ("antennas", "array_rows", "devices", "pilot_length"):
            check_integer(name, getattr(self, name))
        self.check_waveform()
        self.check_sizes(1)
        if self.antennas % self.array_rows:
            raise InputError(f"array_rows is {self.array_rows}: give a divisor of the {self.antennas} antennas")
        check_number("activity", self.activity, 0, 1)
        check_number("snr_db", self.snr_db, -100, 100)
        check_choice("snr_reference", self.snr_reference, ("device", "total"))
        if self.snr_reference == "total" and self.activity == 0:
            raise InputError("snr_reference is total, but activity 0 gives no received power: use snr_reference=device")
        if not callable(self.channel):
            check_choice("channel", self.channel, CHANNELS)
        elif isinstance(self.channel, ChannelBank):
            self.channel.check_subcarriers(self.subcarriers)
        check_integer("clusters", self.clusters, 1, 1000)
        check_number("rician_k_db", self.rician_k_db, -100, 100)
        if not isinstance(self.static_devices, bool):
            check_integer("static_devices (or true or false)", self.static_devices, 0)
        self._check_pilots()
        if self.geometry is not None and (self.array_rows > 1 or self.channel == "near_field"):
            raise InputError("antenna_positions takes neither array_rows nor channel=near_field: leave one out")
        if isinstance(self.power_control, str):
            check_choice("power_control", self.power_control, POWER_CONTROL)
        check_number("power_control", self.compensation, 0, 1)
        check_number("min_distance_m", self.min_distance_m, 0.1)
        check_number("radius_m", self.radius_m, self.min_distance_m, 1e7)
        check_choice("gain_control", self.gain_control, ("frame", "fixed"))
        self.check_impairments(self.antennas, self.unit_quantiser() is not None, self.subcarriers is not None)

    def check_sizes(self, frames: int, item_bytes: int = 8) -> None:
        wide = () if self.subcarriers is None else (self.subcarriers, self.fft_size or self.subcarriers)
        limits.check_sizes(frames, self.antennas, self.devices, self.pilot_length, item_bytes, *wide)

    def _check_pilots(self) -> None:
        if isinstance(self.pilots, str):
            check_choice("pilots", self.pilots, (*PILOTS, *NR_PILOTS))
            if self.pilots in NR_PILOTS and (self.subcarriers is None or self.same_pilots):
                raise InputError(f"pilots={self.pilots} spans subcarriers: set subcarriers, and same_pilots=false")
            return
        shape = list(complex_tensor("pilots", self.pilots).shape)
        axes, wanted = "devices, pilot_length", [self.devices, self.pilot_length]
        if self.subcarriers is not None and len(shape) != 2 and not self.same_pilots:
            axes, wanted = f"{axes}, subcarriers", [*wanted, self.subcarriers]
        if shape != wanted:
            raise InputError(f"pilots has shape {shape}: give [{axes}] = {wanted}")

    @property
    def array(self) -> tuple[int, int]:
        return self.array_rows, self.antennas // self.array_rows

    @cached_property
    def geometry(self) -> Geometry | None:
        """The stated array, or else that of a bank of channels."""
        stated, _ = read_geometry(self.antennas, self.antenna_positions, self.antenna_polarisation, self.antenna_panel)
        return stated or getattr(self.channel, "geometry", None)

    @property
    def draws_panels(self) -> bool:
        return self.geometry is not None and not isinstance(self.channel, ChannelBank)

    @property
    def compensation(self) -> float:
        return POWER_CONTROL[self.power_control] if isinstance(self.power_control, str) else self.power_control

    @property
    def noise_var(self) -> float:
        """For gains whose mean is 1."""
        signal = self.activity * self.devices if self.snr_reference == "total" else 1.0
        return signal * math.pow(10, -self.snr_db / 10)

    def channel_model(self) -> ChannelModel:
        if not isinstance(self.channel, str):
            return self.channel
        if self.channel in scm.SCENARIOS:
            return Scm(self.channel)
        if self.channel in tr38901.SCENARIOS:
            return tr38901.Tr38901(self.channel)
        others: dict[str, ChannelModel] = {
            "clusters": FewClusters(self.clusters),
            "rayleigh": rayleigh,
            "rician": Rician(self.rician_k_db),
            "irregular": irregular,
            "near_field": NearField(self.clusters, self.rician_k_db),
            "shared_angles": shared_angles,
        }
        return others[self.channel]

    def unit_quantiser(self) -> Quantiser | None:
        """The quantiser for a real input of unit variance, or None if there is none."""
        check_choice("quantiser", self.quantiser, ("lloyd_max", "uniform", "custom", "none"))
        custom = self.quantiser == "custom"
        if custom != (self.thresholds is not None) or custom != (self.levels is not None):
            raise InputError("quantiser=custom, thresholds and levels go together: give all three or none")
        if self.clip is not None and self.quantiser != "uniform":
            raise InputError("clip applies to the uniform quantiser alone: set quantiser=uniform, or leave clip out")
        if custom:
            return Quantiser.custom(self.thresholds, self.levels)
        if self.bits is None or self.quantiser == "none":
            return None
        check_integer("bits (null for no quantiser)", self.bits, 1, MAX_BITS)
        return self._of_kind(self.bits)

    def fine_quantiser(self) -> Quantiser | None:
        """The same for the ``fine_antennas``."""
        return None if self.fine_bits is None else self._of_kind(self.fine_bits)

    def _of_kind(self, bits: int) -> Quantiser:
        return Quantiser.uniform(bits, self.clip) if self.quantiser == "uniform" else Quantiser.lloyd_max(bits)
