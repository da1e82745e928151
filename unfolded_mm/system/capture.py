"""What the base station has recorded, checked and in one layout."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.limits import check_sizes
from unfolded_mm.system import reading
from unfolded_mm.system.adc import fit_input_power, read_adc
from unfolded_mm.system.band import Band, read_band
from unfolded_mm.system.cfo import adjacent
from unfolded_mm.system.framing import KEYS as FRAME_KEYS
from unfolded_mm.system.framing import Framing
from unfolded_mm.system.geometry import Geometry, read_geometry, read_panel_gains
from unfolded_mm.system.mixed_adc import measured_power, read_tables
from unfolded_mm.system.planes import abs2, energies, to_planes
from unfolded_mm.system.quantiser import Quantiser
from unfolded_mm.system.raw import clipping_adc, repeated_rows, signed_counts
from unfolded_mm.system.rays import Rays
from unfolded_mm.system.site import Site
from unfolded_mm.system.tensors import complex_tensor, real_tensor, real_vector

# Until it is estimated from the data, unknown noise is taken to be this share of the input power.
_NOISE_SHARE = 0.01
_TABLES = ("antenna_thresholds", "antenna_levels")
_PER_FRAME = ("R", "noise_var", "input_power", "cells", *_TABLES, "H", "s", "lost", "numbers")
_PER_ANTENNA = ("antenna_gains", "dc_offset", "antenna_noise_var", "unquantised")


def _field_of(part: str, name: str, convert: Callable[[Any], Any] = lambda value: value) -> Any:
    """A property that gives a field of the capture's ``part``, or None if it has no such part."""
    return property(lambda capture: (owner := getattr(capture, part)) and convert(getattr(owner, name)))


class Capture:
    """F frames of R = Q(H diag(sqrt(g)) D + V), from M antennas, N devices and T pilot symbols.

    With ``subcarrier_spacing`` it is OFDM, and R, D and H have one more axis at the end: R has the S samples of each
    symbol, and D and H have the P subcarriers.

    Arguments may be numpy arrays, tensors or lists, and are never changed. Precision and device are those of ``R``.
    ``len(capture)`` is F, and ``capture[:8]`` holds the first 8 frames.

    Args:
        R: the ADC output, complex [F, M, T] or [M, T].
        D: the pilots, [N, T], or [F, N, T] if they change from frame to frame.
        g: the gains, [N] or [F, N], or the paper's diagonal G. Equal gains are assumed without it.
        noise_var: the variance of the complex V, a scalar or [F]. It is estimated without it.
        activity_ratio: the prior probability that a device is active.
        thresholds: [L-1] or [F, L-1], in the units of Y. Without them the quantiser is inferred from R.
        levels: [L] or [F, L], in the units of R.
        input_power: mean |Y|^2, a scalar or [F]. It is estimated without it.
        H: the true channels, [F, M, N], for scoring.
        s: the true activity, [F, N], for scoring and ``oracle``. Without it, it is read off ``H``.
        array: (rows, columns) of a planar array whose antenna m is row * columns + column.
        rays: the rays behind ``H``, or its covariances, for ``genie``.
        antenna_gains: complex [M], by which each antenna multiplies the signal. Zero is a dead one. H includes them.
        dc_offset: complex [M], added to Y.
        antenna_noise_var: [M], in place of ``noise_var``, which then holds its mean.
        antenna_thresholds, antenna_levels: [M, L-1] and [M, L], with or without a frame axis, in place of
            ``thresholds`` and ``levels``. An antenna with fewer bits pads both with +inf.
        unquantised, unquantized: bool [M], the antennas whose rows of R hold Y itself.
        subcarrier_spacing: in Hz.
        subcarriers: [P], the FFT bin of each, which may be negative, or a half-integer. By default 0 to P - 1.
        min_delay, max_delay: delays, timing error included, lie between so many seconds. By default from 0 to the
            normal cyclic prefix.
        antenna_delays: [M], in seconds, by which each antenna delays the signal. H includes them.
        symbol_times: [T], when the pilot symbols were sent, in symbols, if they are not adjacent.
        stream: the ADC output as it was recorded, complex [M, samples], in place of ``R``.
        frame: the layout of its frames: ``frame_starts``, ``fft_size``, ``sample_rate``, ``cyclic_prefix``,
            ``pilot_symbols``, ``phase_compensation`` and ``carrier_frequency``.
        frequency_domain: whether R holds the P subcarriers themselves, in place of time samples.
        antenna_positions: [M, 3], x, y and z in wavelengths with z up, in place of ``array``. Any order will do.
        antenna_polarisation: integer labels [M]. Ports with different ones share angles, and fade independently.
        antenna_panel: integer labels [M], for panels at different places. Positions count within a panel.
        panel_gains: [panels, N], which multiply g at each panel, in the order of the sorted labels. H includes them.
        covariance_factors: complex [N, M, r]. Ahead of the antennas' gains, E[h h^H] of device n is F F^H, plus the
            white floor that makes up its unit power per antenna. F = 0 says that nothing is known of the device.

    Attributes:
        band: the keys of OFDM, checked, or None for narrowband.
        geometry: the three keys of a stated array, checked, or None.
        site: what is known of the site's channels, if anything.
        shared_angles: whether its devices are known to be crowded into the same angles.
        cells: the ADC cell of each sample, as planes [F, 2, T S, M], or None if R is not quantised.
        ray_gains: the true antenna gains, by which the ``rays`` are multiplied. Ground truth, for ``genie``.
        guessed: which of ``g``, ``noise_var`` and ``input_power`` hold a first guess that ``estimate`` refines.
        notes: what was assumed or inferred, in words.
        faults: the defects that the samples show by themselves, which ``estimate`` reports.
        lost: bool [F], the frames that a gap in a recording runs through, if any. ``estimate`` gives zeros for them.
        numbers: [F], what messages call the frames, if they are part of a longer recording.
        ports: [M], what they call the antennas, if those were put in another order.
        excerpt: whether these frames are part of a job whose caller reports on the whole, so that estimators need not.
        draft, start: whether a stack is to stop before its covariance layers, or the ``Estimate`` that they go on from.
    """

    excerpt = shared_angles = draft = False
    start: Any = None
    notes: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()
    guessed: frozenset[str] = frozenset()
    band: Band | None = None
    geometry: Geometry | None = None
    site: Site | None = None
    panel_gains: Tensor | None = None
    antenna_delays: Tensor | None = None
    symbol_times: Tensor | None = None
    quantiser: Quantiser | None = None
    cells: Tensor | None = None
    antenna_thresholds: Tensor | None = None
    antenna_levels: Tensor | None = None
    ray_gains: Tensor | None = None
    lost: Tensor | None = None
    numbers: Tensor | None = None
    ports: Tensor | None = None

    thresholds, levels = _field_of("quantiser", "thresholds"), _field_of("quantiser", "levels")
    subcarrier_spacing = _field_of("band", "spacing")
    max_delay = _field_of("band", "max_delay")
    frequency_domain = _field_of("band", "frequency_domain")
    antenna_positions = _field_of("geometry", "positions", torch.from_numpy)
    antenna_polarisation = _field_of("geometry", "polarisation", torch.from_numpy)
    antenna_panel = _field_of("geometry", "panel", torch.from_numpy)

    def __init__(
        self,
        R: Any = None,
        D: Any = None,
        g: Any = None,
        noise_var: Any = None,
        *,
        activity_ratio: Any = None,
        thresholds: Any = None,
        levels: Any = None,
        input_power: Any = None,
        H: Any = None,
        s: Any = None,
        array: Any = None,
        rays: Rays | None = None,
        antenna_gains: Any = None,
        dc_offset: Any = None,
        antenna_noise_var: Any = None,
        antenna_thresholds: Any = None,
        antenna_levels: Any = None,
        unquantised: Any = None,
        subcarrier_spacing: Any = None,
        subcarriers: Any = None,
        max_delay: Any = None,
        frequency_domain: Any = None,
        antenna_positions: Any = None,
        antenna_polarisation: Any = None,
        antenna_panel: Any = None,
        panel_gains: Any = None,
        min_delay: Any = None,
        antenna_delays: Any = None,
        symbol_times: Any = None,
        unquantized: Any = None,
        stream: Any = None,
        covariance_factors: Any = None,
        **frame: Any,
    ) -> None:
        if unknown := frame.keys() - set(FRAME_KEYS):
            raise TypeError(f"Capture() got an unexpected keyword argument {min(unknown)!r}")
        if D is None or (R is None) == (stream is None):
            raise InputError("a capture needs the pilots D, and either R or stream: give those")
        frame = {key: value for key, value in frame.items() if value is not None}
        if stream is not None:
            R, framing = reading.cut_stream(stream, D, frame, subcarrier_spacing, subcarriers)
            subcarrier_spacing = framing.spacing
        ofdm = {"subcarriers": subcarriers, "max_delay": max_delay, "frequency_domain": frequency_domain}
        ofdm["min_delay"] = min_delay
        given = [key for key, value in (*ofdm.items(), ("antenna_delays", antenna_delays)) if value is not None]
        if subcarrier_spacing is None and given:
            raise InputError(f"{given[0]} is given without subcarrier_spacing, which marks OFDM: add it, in Hz")
        self.R, self.D = reading.samples_and_pilots(R, D, subcarrier_spacing is not None, subcarriers)
        if subcarrier_spacing is not None:
            self.band, self.notes = read_band(self.R.shape[3], self.D, subcarrier_spacing, **ofdm)
        self.symbol_times = reading.symbol_times(symbol_times, self.pilot_length)
        if frame or stream is not None:
            framing = reading.framing_of_frames(self.R, frame, subcarrier_spacing) if stream is None else framing
            framed = self.framed_by(framing)
            self.D, self.symbol_times = framed.D, framed.symbol_times
        sizes = self.frames, self.antennas, self.devices, self.pilot_length
        check_sizes(*sizes, self.R.element_size(), *self.channel_shape[3:], *self.R.shape[3:])
        self.activity_ratio = reading.activity_ratio(activity_ratio)
        self.array = reading.array_shape(array, self.antennas)
        self.geometry, notes = read_geometry(self.antennas, antenna_positions, antenna_polarisation, antenna_panel)
        self.notes += notes
        self.panel_gains = read_panel_gains(panel_gains, self.geometry, self.devices)
        self.H, self.s, notes = reading.ground_truth(H, s, self.channel_shape, self.R)
        self.notes += notes
        self.rays, self.covariance_factors = rays, self.checked_factors(covariance_factors)

        self.antenna_gains = reading.per_antenna("antenna_gains", antenna_gains, self.R.dtype, self.R)
        self.dc_offset = reading.per_antenna("dc_offset", dc_offset, self.R.dtype, self.R)
        self.antenna_noise_var = reading.per_antenna("antenna_noise_var", antenna_noise_var, torch.float64, self.R)
        self.antenna_delays = reading.per_antenna("antenna_delays", antenna_delays, torch.float64, self.R)
        if self.band is not None and self.antenna_delays is not None:
            reading.check_delays(self.antenna_delays, self.band.spacing)
        if unquantised is not None and unquantized is not None:
            raise InputError("unquantised and unquantized are both given: leave one out")
        unquantised = unquantized if unquantised is None else unquantised
        self.unquantised = reading.per_antenna("unquantised", unquantised, torch.bool, self.R)
        if self.antenna_gains is not None and not self.antenna_gains.any():
            raise InputError("antenna_gains is zero for every antenna: give at least one a gain, or leave it out")

        self.g = reading.device_gains(g, self.frames, self._pilot_rows().ne(0).any(-1))
        noise_var = self._mean_noise(noise_var)
        self.noise_var = self._per_frame("noise_var", 0.0 if noise_var is None else noise_var)
        self.input_power = self.expected_power() if input_power is None else self._per_frame("input_power", input_power)
        if (self.input_power == 0).any():
            raise InputError("input_power is zero: give the mean |Y|^2 at the ADC's input, or leave it out")

        if antenna_thresholds is None and antenna_levels is None:
            if self.unquantised is None:
                self.R, notes = signed_counts(self.R, thresholds, levels)
                self.notes += notes
            stated = [key for key, value in (("g", g), ("input_power", input_power)) if value is not None]
            self._read_shared_adc(thresholds, levels, stated)
        elif thresholds is None and levels is None:
            tables = read_tables(self._samples(), antenna_thresholds, antenna_levels, self.unquantised)
            self.antenna_thresholds, self.antenna_levels, self.cells = tables
        else:
            raise InputError("thresholds or levels is given with antenna_thresholds or antenna_levels: give one pair")
        self.faults = repeated_rows(self.samples.detach(), self.cells is not None)
        self._power_stated = input_power is not None
        if input_power is None:
            self._measure_power()
        if noise_var is None:
            self.noise_var = _NOISE_SHARE * self.input_power
            self._guess("noise_var", "no noise_var given: it is estimated from the data")
        if g is None:
            signal = (self.input_power - self.noise_var).maximum(_NOISE_SHARE * self.input_power).mean()
            self.g = self.g * signal / (self.activity_ratio * self.received_powers().sum(-1).mean())
            self._guess("g", "no g given: equal gains are assumed, at the level that the data show")

    @property
    def frames(self) -> int:
        return self.R.shape[0]

    @property
    def antennas(self) -> int:
        return self.R.shape[1]

    @property
    def pilot_length(self) -> int:
        return self.R.shape[2]

    @property
    def devices(self) -> int:
        return self.D.shape[-2 if self.band is None else -3]

    @property
    def samples(self) -> Tensor:
        """R with the samples of all symbols on one axis, [F, M, T S]. Narrowband has S = 1."""
        return self.R.flatten(2)

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """Of H and its estimate: (F, M, N), or with OFDM (F, M, N, P)."""
        return self.frames, self.antennas, self.devices, *(() if self.band is None else (len(self.band.bins),))

    @property
    def framed_pilots(self) -> Tensor:
        """D with a frame axis, [F or 1, N, T] or [F or 1, N, T, P]."""
        return self.D if self.D.ndim == self.R.ndim else self.D[None]

    @property
    def subcarriers(self) -> Tensor | None:
        return None if self.band is None else torch.tensor(self.band.bins) + (self.band.shift or 0)

    @property
    def min_delay(self) -> float | None:
        return None if self.band is None else self.band.min_delay or None

    @property
    def times(self) -> Tensor:
        """Of the pilot symbols, in symbols from their mean, [T]."""
        return adjacent(self.pilot_length) if self.symbol_times is None else self.symbol_times

    @property
    def lags(self) -> Tensor | None:
        """What ``antenna_delays`` do to each subcarrier, complex [P, M]."""
        if self.band is None or self.antenna_delays is None:
            return None
        return self.band.response(self.antenna_delays).T.to(self.R)

    @property
    def on_lattice(self) -> bool:
        """Whether the antennas fill an even line or rectangle, over which a DFT finds the angles."""
        return self.geometry is None or self.geometry.lattice is not None

    @property
    def pilots_vary(self) -> bool:
        """Whether D or g has a frame axis."""
        return self.D.ndim == self.R.ndim or self.g.ndim == 2

    @property
    def antennas_alike(self) -> bool:
        """Whether nothing is stated of single antennas."""
        return all(getattr(self, name) is None for name in (*_PER_ANTENNA, "antenna_thresholds", "site"))

    def received_powers(self) -> Tensor:
        """What each device adds to mean |Y|^2 when it is active, [N] or [F, N]."""
        powers = self.g * energies(self._pilot_rows()).double() / self.samples.shape[2]
        powers = powers if self.panel_gains is None else powers * self.mean_panel_gain()
        return powers if self.antenna_gains is None else powers * abs2(self.antenna_gains).mean()

    def mean_panel_gain(self) -> Tensor:
        """Of each device over the antennas, [N]. It is 1 for any that ``panel_gains`` does not cover."""
        assert self.panel_gains is not None and self.geometry is not None
        mean = self.panel_gains[self.geometry.panel].mean(0).to(self.g)
        return torch.cat((mean, mean.new_ones(self.devices - len(mean))))

    def expected_power(self) -> Tensor:
        """The mean |Y|^2 of a frame of average activity, [F]."""
        power = self.activity_ratio * self.received_powers().sum(-1) + self.noise_var
        return power if self.dc_offset is None else power + abs2(self.dc_offset).mean()

    def shown_power(self, expected: Tensor) -> Tensor | None:
        """Mean |Y|^2 [F] as the samples show it, sought from ``expected``. None for bare signs, which show nothing."""
        if self.cells is None:
            return abs2(self.samples.detach().to(torch.complex128)).mean((1, 2))
        if self.thresholds is not None and self.unquantised is None:
            return fit_input_power(self.thresholds, self.cells, expected) if self.thresholds.any() else None
        thresholds = self.antenna_thresholds if self.thresholds is None else self.thresholds[:, None]
        assert thresholds is not None
        return measured_power(self._samples(), thresholds, self.cells, self.unquantised, expected)

    def ahead_of_gains(self, values: Tensor) -> Tensor:
        """Complex ``values`` [..., M] over the antennas' gains, and zero at a dead antenna."""
        gains = self.antenna_gains
        return values if gains is None else values * (gains != 0) / torch.where(gains != 0, gains, 1)

    def checked_factors(self, factors: Any, name: str = "covariance_factors") -> Tensor | None:
        """``factors`` as this capture's ``covariance_factors``. MATLAB drops a last axis of length 1."""
        if factors is None:
            return None
        factors = torch.atleast_3d(complex_tensor(name, factors)).to(self.R.device)
        if factors.shape[:-1] != (self.devices, self.antennas):
            raise InputError(
                f"{name} has shape {list(factors.shape)}, and the capture has {self.devices} devices and "
                f"{self.antennas} antennas: give [N, M, r] for the same devices and array"
            )
        if (power := energies(factors).mean(1).max()) > 2:
            raise InputError(f"{name} has a power of {power:.3g} per antenna: scale it to 1, as g has the path loss")
        return factors

    def framed_by(self, framing: Framing) -> "Capture":
        """With the phases that its pilot symbols have in that ``framing``, and their times unless it states some."""
        stated = self.symbol_times
        times = reading.symbol_times(framing.times, self.pilot_length) if stated is None else stated
        return self.updated(D=framing.as_received(self.D, self.band), symbol_times=times)

    def blanked(self, lost: Any) -> "Capture":
        """With the frames that were ``lost``, bool [F], marked as such, and zeros for their samples and truth."""
        if not (lost := torch.as_tensor(lost, device=self.R.device)).any():
            return self
        arrays = {name: value.clone() for name in ("R", "H", "s") if (value := getattr(self, name)) is not None}
        for value in arrays.values():
            value[lost] = 0
        return self.updated(**arrays, lost=lost, numbers=torch.arange(self.frames, device=lost.device))

    def recorded(self) -> "Capture":
        """The frames that are not ``lost``."""
        if self.lost is not None and self.lost.all():
            raise InputError(self.faults[0])
        return self if self.lost is None else self.select(~self.lost)

    def __len__(self) -> int:
        return self.frames

    def __getitem__(self, frames: Any) -> "Capture":
        """The frames that an index, a slice, a list of indices or a mask picks. The frame axis always stays."""
        index = torch.arange(self.frames, device="cpu")[frames.cpu() if isinstance(frames, Tensor) else frames]
        if index.ndim > 1 or not index.numel():
            raise InputError(f"capture[{frames}] picks no list of frames: choose among 0 to {self.frames - 1}")
        return self.select(frames if isinstance(frames, slice) else index.flatten())

    def select(self, frames: slice | Tensor) -> "Capture":
        """The frames picked by a slice, a mask or indices."""
        changes = {name: value[frames] for name in _PER_FRAME if (value := getattr(self, name)) is not None}
        for name, shared_rank in (("D", self.R.ndim - 1), ("g", 1)):
            if (value := getattr(self, name)).ndim > shared_rank:
                changes[name] = value[frames]
        if self.quantiser is not None:
            changes["quantiser"] = Quantiser(self.quantiser.thresholds[frames], self.quantiser.levels[frames])
        changes |= {
            name: part.select(frames) for name in ("rays", "start") if (part := getattr(self, name)) is not None
        }
        return self.updated(**changes)

    def reordered(self, order: Tensor) -> "Capture":
        """With the antennas that ``order`` [M] lists, in that order."""
        axes = {"R": 1, "H": 1, "cells": 3, "antenna_thresholds": 1, "antenna_levels": 1, "ray_gains": 0}
        axes["covariance_factors"] = 1
        changes: dict[str, Any] = {
            name: value.index_select(axis, order.to(value.device))
            for name, axis in (axes | dict.fromkeys((*_PER_ANTENNA, "antenna_delays"), 0)).items()
            if (value := getattr(self, name)) is not None
        }
        changes["geometry"] = self.geometry and self.geometry.reordered(order.cpu())
        return self.updated(**changes, site=self.site and self.site.reordered(order.cpu()), ports=order)

    def by_sample(self, crest: Tensor) -> "Capture":
        """What the ADCs gave, with each of a symbol's S samples as a frame of its own: R is [F S, M, T, 1].

        Its input_power is measured, from the start that ``crest`` [F or 1, S] gives. It has no use but linearising.
        """
        assert self.cells is not None
        size = crest.shape[1]
        parts = self.updated(R=self.R[..., :0], cells=None, D=self.framed_pilots[0]).without_truth()
        parts = parts.select(torch.arange(self.frames, device=crest.device).repeat_interleave(size))
        rest = self.noise_var if self.dc_offset is None else self.noise_var + abs2(self.dc_offset).mean()
        signal = (self.input_power - rest).maximum(_NOISE_SHARE * self.input_power)
        parts.R = self.R.movedim(3, 1).flatten(0, 1)[..., None]
        parts.cells = self.cells.unflatten(2, (-1, size)).movedim(3, 1).flatten(0, 1)
        parts.input_power = (rest[:, None] + signal[:, None] * (crest + _NOISE_SHARE)).flatten()
        parts._measure_power()
        if self._power_stated:
            # A saturated ADC can show far too much, so the largest are levelled until the mean is the stated one.
            powers = parts.input_power.view(-1, size)
            ordered = powers.sort(descending=True).values
            room = size * self.input_power[:, None] - ordered.sum(1, keepdim=True) + ordered.cumsum(1)
            cap = (room / torch.arange(1, size + 1, device=room.device)).amax(1, keepdim=True)
            parts.input_power = powers.minimum(cap).flatten()
        return parts

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Capture":
        """A copy on another ``device``, or in the precision of ``dtype`` (real or complex)."""
        changes: dict[str, Any] = {}
        for name in (*_PER_FRAME, *_PER_ANTENNA, "D", "g", "panel_gains", "antenna_delays", "covariance_factors"):
            if (value := getattr(self, name)) is not None:
                changes[name] = value.to(device, dtype.to_complex() if dtype and value.is_complex() else None)
        if self.quantiser is not None:
            changes["quantiser"] = Quantiser(self.quantiser.thresholds.to(device), self.quantiser.levels.to(device))
        return self.updated(**changes)

    def without_truth(self) -> "Capture":
        return self.updated(H=None, s=None, rays=None, ray_gains=None)

    def updated(self, **attributes: Any) -> "Capture":
        """A shallow copy with some attributes replaced. They are not checked."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def __repr__(self) -> str:
        adc = "unquantised" if self.levels is None else f"{self.levels.shape[1]} levels"
        if self.antenna_levels is not None:
            adc = "a quantiser per antenna"
        if self.cells is not None and self.unquantised is not None:
            adc += f", {int(self.unquantised.sum())} antennas unquantised"
        wide = "" if self.band is None else f", P={len(self.band.bins)}, S={self.band.size}"
        return f"Capture(F={self.frames}, M={self.antennas}, N={self.devices}, T={self.pilot_length}{wide}, {adc})"

    def _pilot_rows(self) -> Tensor:
        """D with one row for all that a device sends."""
        return self.D if self.band is None else self.D.flatten(-2)

    def _per_frame(self, name: str, value: Any) -> Tensor:
        return real_vector(name, value, self.frames, "frame").to(self.R.device)

    def _mean_noise(self, noise_var: Any) -> Any:
        if self.antenna_noise_var is None:
            return noise_var
        mean = self.antenna_noise_var.mean()
        if noise_var is not None and not torch.allclose(real_tensor("noise_var", noise_var).to(mean), mean, 1e-4, 0):
            self.notes += ("noise_var is not the mean of antenna_noise_var, which is used in its place",)
        return mean

    def _samples(self) -> Tensor:
        return to_planes(self.samples.detach().mT)

    def _read_shared_adc(self, thresholds: Any, levels: Any, stated: list[str]) -> None:
        samples = self._samples()
        used = slice(None) if self.unquantised is None else ~self.unquantised
        if not (quantised := samples[..., used]).numel():
            return
        adc = read_adc(quantised, thresholds, levels, self.input_power.detach(), stated)
        if adc is None and self.unquantised is None and (rails := clipping_adc(self.R)) is not None:
            self.R = rails.straight_through(self.R) if self.R.requires_grad else rails(self.R)
            adc = read_adc(self._samples(), rails.thresholds, rails.levels, self.input_power)
            low, high = rails.levels[0, [0, -1]]
            self.notes += (f"R clips at {low:g} and {high:g}: samples there are taken to lie at or beyond those rails",)
        if adc is not None:
            self.quantiser, self.cells = adc.quantiser, adc.cells
            self.notes += tuple(adc.notes)
            if self.unquantised is not None:
                self.cells = adc.cells.new_zeros(samples.shape)
                self.cells[..., used] = adc.cells

    def _measure_power(self) -> None:
        if (power := self.shown_power(self.input_power.detach())) is None:
            self._guess("input_power", "no input_power given, and signs carry none: it is estimated from the gains")
        else:
            self.input_power = torch.where(power > 0, power, self.input_power)

    def _guess(self, name: str, note: str) -> None:
        self.guessed |= {name}
        self.notes += (note,)
