"""The one result type, and the base class that works through a capture a few frames at a time."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfolded_mm.errors import EstimationWarning, InputError
from unfolded_mm.estimators import threads
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.operations import kernels
from unfolded_mm.system.band import Band
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.modes import modes_of
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.site import Site
from unfolded_mm.system.wideband import WidebandPilots

# Frames are taken this many complex entries of H and R at a time: enough to hide the cost of calling torch,
# and few enough to stay in a CPU's last cache.
_CHUNK_ENTRIES = 700_000
_ACCELERATOR_FACTOR = 32
# A thread of its own pays for a chunk of this share of the full size.
_LEAST_SHARE = 0.3
# A band has about this many modes for each delay that it resolves up to max_delay.
_MODES_PER_DELAY = 2.5
# What an estimator gives for each frame.
BY_FRAME = ("channels", "active", "llr", "redone", "frequency_offset")


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator returns.

    Attributes:
        channels: H_hat in the antenna domain, complex [F, M, N], or with OFDM [F, M, N, P].
        active: s_hat, bool [F, N].
        llr: the evidence that each device is active, [F, N], prior included. ``active`` is ``llr > 0``.
        redone: bool [F], the frames on which a learned estimator failed and ``mm`` was used. None if it has no check.
        notes: what was assumed or went wrong, in words.
        fit: [F], how well each frame's result explains its data. It is about 1 when all is well.
        faults: those of ``notes`` that report a bad fit.
        antenna_gains, dc_offset: complex [M], where they were estimated from the data.
        frequency_offset: [F, N] in cycles per symbol, likewise.
        site_covariance: E[h h^H] of the site's channels, complex [M, M], where that was learned from the data.
        antenna_delays: [M] in seconds, where they were estimated. They have a mean of 0.
        delay_window: the earliest and the latest delay in seconds, where the data showed others than the stated ones.
        covariance_factors: the devices' remembered covariances, complex64 [N, M, r], as ``Capture`` defines them.
        antenna_positions: [M, 3] in wavelengths, of the array that those hold for.
    """

    channels: Tensor
    active: Tensor
    llr: Tensor
    redone: Tensor | None = None
    notes: tuple[str, ...] = ()
    fit: Tensor | None = None
    faults: tuple[str, ...] = ()
    antenna_gains: Tensor | None = None
    dc_offset: Tensor | None = None
    frequency_offset: Tensor | None = None
    site_covariance: Tensor | None = None
    antenna_delays: Tensor | None = None
    delay_window: Tensor | None = None
    covariance_factors: Tensor | None = None
    antenna_positions: Tensor | None = None

    def select(self, frames: slice | Tensor) -> "Estimate":
        """The arrays of some frames."""
        return Estimate(**{name: value[frames] for name in BY_FRAME if (value := getattr(self, name)) is not None})


class Estimator(nn.Module):
    """A module from a ``Capture`` to an ``Estimate``. A subclass implements ``solve`` or ``forward``.

    A subclass may also set these flags. A name that holds anything but a bool is the subclass's own.

    - ``adapts`` (true): whether ``estimate`` looks for impairments unless it is told otherwise.
    - ``single`` (true): whether ``estimate`` may run it in single precision, if it is one of the package's.
    - ``fused`` (false): whether its operations may use their compiled kernels, which change only the rounding.
    - ``takes_site`` (false): whether it can use a site's covariance. One that it has learned is its ``site``, which it
      takes as given unless ``estimate`` finds that it does not fit.

    Attributes:
        needs: the ground truth that the estimator is given. Only references ask for any.
        ofdm: whether it takes OFDM captures. Any other refuses them.
        name: what messages call it, if not by its class.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    ofdm: ClassVar[bool] = False
    name: ClassVar[str | None] = None

    def __init__(self) -> None:
        # Spelt out, so that an estimator with no settings has a signature that says so.
        super().__init__()

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        """Estimate a few frames. ``pilots`` caches what depends on D and g, for all frames that share them."""
        raise NotImplementedError

    def trace(self, capture: Capture) -> Iterator[Estimate]:
        """The estimate after each layer or iteration. A direct method has only one."""
        yield self(capture)

    def remarks(self, capture: Capture, estimate: Estimate) -> tuple[str, ...]:
        """What a user should know about ``estimate`` as a whole, the result on ``capture``."""
        return ()

    def forward(self, capture: Capture) -> Estimate:
        self.check_waveform(capture)
        with running(self, capture.R.device):
            form = standard(self, capture)
            estimate = form.restored(_in_chunks(self, form.capture))
        if capture.excerpt:
            return estimate
        warn_of(notes := (*estimate.notes, *type(self).remarks(self, capture, estimate)))
        return replace(estimate, notes=notes)

    def check_waveform(self, capture: Capture) -> None:
        if capture.band is not None and not self.ofdm:
            raise InputError(
                f"{title(self)} takes narrowband captures alone: "
                "for OFDM use mm, unfolded, unfolded_plus, nomp, angular_gamp, hygamp, amp or oracle"
            )

    def __getattr__(self, name: str) -> Any:
        """The flags and some of the functions below are attributes too, unless a subclass has taken their names."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name in _METHODS:
                return partial(_METHODS[name], self)
            if name in _PROPERTIES:
                return _PROPERTIES[name](self)
            if name in _FLAGS:
                return _FLAGS[name]
            raise

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name in _FLAGS | _METHODS | _PROPERTIES:  # torch would refuse a name that is an attribute already
            self._parameters[name] = None
        super().register_parameter(name, param)


def title(estimator: nn.Module) -> str:
    """What messages call it."""
    name = getattr(estimator, "name", None)
    return name if isinstance(name, str) else type(estimator).__name__


def built_in(estimator: nn.Module) -> bool:
    """Whether it is of one of the package's classes."""
    return type(estimator).__module__.startswith("unfolded_mm.")


def all_built_in(estimator: nn.Module) -> bool:
    """Whether no part is a user's, which may need autograd inside, its input's precision, or one thread at a time."""
    own = all(type(part).__module__.startswith(("unfolded_mm.", "torch.")) for part in estimator.modules())
    return own and built_in(estimator)


def declares(estimator: nn.Module, flag: str) -> bool:
    """One of the flags that ``Estimator`` lists."""
    value = getattr(estimator, flag, None)
    return value if isinstance(value, bool) else bool(_FLAGS[flag])


@contextmanager
def running(estimator: nn.Module, device: torch.device) -> Iterator[None]:
    """Holds off a caller's autocast, as half precision would cost several dB and the FFTs do not take it."""
    with torch.autocast(device.type, enabled=False), kernels.allowed(declares(estimator, "fused")):
        yield


def standard(estimator: nn.Module, capture: Capture) -> Standard:
    """``capture`` in standard form, with the estimator's site. A caller's excerpt is so already."""
    if capture.excerpt:
        return Standard(capture)
    site = getattr(estimator, "site", None) if declares(estimator, "takes_site") and capture.site is None else None
    serves = isinstance(site, Site) and site.serves(*capture.samples.shape[1:])
    return Standard.of(capture.updated(site=site) if serves else capture)


def workers(estimator: nn.Module, capture: Capture) -> int:
    """How many threads the frames of ``capture`` are best shared out among."""
    size, count = chunk_frames(capture), threads.workers()
    # Large frames would add up in memory, and torch shares out their operations well enough.
    worthwhile = count > 1 and size > 1 and capture.frames >= count * max(_LEAST_SHARE * size, 1)
    return count if worthwhile and capture.R.is_cpu and all_built_in(estimator) else 1


_FLAGS = {"adapts": True, "single": True, "fused": False, "takes_site": False, "site": None}
_PROPERTIES = {"title": title, "built_in": built_in}
_METHODS: dict[str, Callable[..., Any]] = {"running": running, "standard": standard, "workers": workers}


def _in_chunks(estimator: Estimator, capture: Capture) -> Estimate:
    shared = None if capture.pilots_vary else pilots_of(capture)
    size, at_once = chunk_frames(capture), workers(estimator, capture)
    count = min(-(-capture.frames // (size * at_once)) * at_once, capture.frames)
    if count == 1:
        return estimator.solve(capture, shared or pilots_of(capture))
    # Devices are the slower axis in memory, as in the estimators, so that no chunk has to be transposed.
    channels = capture.R.new_empty(capture.frames, *capture.channel_shape[2:], capture.antennas).movedim(-1, 1)

    def solved(index: int) -> Estimate:
        frames = slice(capture.frames * index // count, capture.frames * (index + 1) // count)
        part = estimator.solve(chunk := capture.select(frames), shared or pilots_of(chunk))
        channels[frames] = part.channels
        return replace(part, channels=channels[:0])

    return replace(joined(threads.shared_out(solved, range(count), at_once)), channels=channels)


def joined(parts: Sequence[Estimate]) -> Estimate:
    """The estimates of consecutive frames as one."""
    if len(parts) == 1:
        return parts[0]
    names = [name for name in BY_FRAME if getattr(parts[0], name) is not None]
    arrays = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(parts[0], notes=notes, **arrays)  # type: ignore[arg-type]


def chunk_frames(capture: Capture) -> int:
    rows = capture.devices * (1 if capture.band is None else modes_of(capture.band).count)
    size = max(1, _CHUNK_ENTRIES // (capture.antennas * (rows + capture.samples.shape[2])))
    return size if capture.R.is_cpu else size * _ACCELERATOR_FACTOR


def warn_of(notes: Iterable[str]) -> None:
    """For the functions that users call. Below them, notes are data."""
    for note in notes:
        warnings.warn(note, EstimationWarning, stacklevel=3)


def patched(estimate: Estimate, frames: Tensor, patch: Estimate) -> Estimate:
    """``estimate`` with its ``frames``, bool [F], from what ``patch`` has."""
    parts = {name: part for name in BY_FRAME if (part := getattr(patch, name)) is not None}
    return replace(estimate, **{name: getattr(estimate, name).index_put((frames,), parts[name]) for name in parts})


def pilots_of(capture: Capture) -> Pilots:
    if capture.band is None:
        return Pilots(capture.framed_pilots.mT, capture.g)
    modes = modes_of(capture.band, _usable_snr(capture, capture.band))
    return WidebandPilots(capture.framed_pilots, capture.g, modes, capture.lags)


def _usable_snr(capture: Capture, band: Band) -> float:
    """Roughly the signal over the noise and the distortion in the best frame, and more if the pilots are long."""
    levels = capture.antenna_levels if capture.levels is None else capture.levels
    # Panter and Dite's distortion of the best quantiser.
    distortion = 0.0 if levels is None else 2.7 / levels.shape[-1] ** 2
    noise = float((capture.noise_var / capture.expected_power()).detach().min()) + distortion + 1e-30
    unknowns = capture.activity_ratio * capture.devices * (_MODES_PER_DELAY * band.reach + 1 / len(band.bins))
    return max(capture.pilot_length / unknowns, 1) / noise
