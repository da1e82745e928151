"""The one result type, and the base class that works through a capture a few frames at a time."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from unfolded_mm.errors import InputError
from unfolded_mm.system.band import Band
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.modes import modes_of
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.wideband import WidebandPilots

# Frames are taken this many complex entries of H and R at a time: enough to hide the cost of calling torch,
# and few enough to stay in a CPU's last cache.
_CHUNK_ENTRIES = 700_000
_ACCELERATOR_FACTOR = 32
# A band has about this many modes for each delay that it resolves up to max_delay.
_MODES_PER_DELAY = 2.5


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
        frequency_offset: [F, N] in cycles per pilot symbol, likewise.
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


class Estimator(nn.Module):
    """A module from a ``Capture`` to an ``Estimate``. A subclass implements ``solve``.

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

    def forward(self, capture: Capture) -> Estimate:
        self.check_waveform(capture)
        with full_precision(capture.R.device):
            return self._in_chunks(capture)

    def check_waveform(self, capture: Capture) -> None:
        if capture.band is not None and not self.ofdm:
            raise InputError(
                f"{self.name or type(self).__name__} takes narrowband captures alone: "
                "for OFDM use mm, unfolded, unfolded_plus, angular_gamp, hygamp, amp or oracle"
            )

    def _in_chunks(self, capture: Capture) -> Estimate:
        shared = None if capture.pilots_vary else pilots_of(capture)
        rows = capture.devices * (1 if capture.band is None else modes_of(capture.band).count)
        size = max(1, _CHUNK_ENTRIES // (capture.antennas * (rows + capture.samples.shape[2])))
        size *= 1 if capture.R.is_cpu else _ACCELERATOR_FACTOR
        size = -(-capture.frames // -(-capture.frames // size))  # equal chunks

        # Devices are the slower axis in memory, as in the estimators, so that no chunk has to be transposed.
        channels = capture.R.new_empty(capture.frames, *capture.channel_shape[2:], capture.antennas).movedim(-1, 1)
        active, llr, redone = [], [], []
        for start in range(0, capture.frames, size):
            chunk = capture.select(slice(start, start + size))
            part = self.solve(chunk, shared or pilots_of(chunk))
            if size >= capture.frames:
                return part
            channels[start : start + size] = part.channels
            active.append(part.active)
            llr.append(part.llr)
            redone += [] if part.redone is None else [part.redone]
        return Estimate(channels, torch.cat(active), torch.cat(llr), torch.cat(redone) if redone else None)


def patched(estimate: Estimate, frames: Tensor, patch: Estimate) -> Estimate:
    """``estimate`` with its ``frames``, bool [F], from ``patch``."""
    pairs = {name: (getattr(estimate, name), getattr(patch, name)) for name in ("channels", "active", "llr", "redone")}
    return replace(
        estimate,
        **{name: whole.index_put((frames,), part) for name, (whole, part) in pairs.items() if whole is not None},
    )


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Holds off a caller's autocast. Half precision would cost several dB, and the FFTs do not take it."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def pilots_of(capture: Capture) -> Pilots:
    if capture.band is None:
        return Pilots(capture.framed_pilots.mT, capture.g)
    return WidebandPilots(capture.framed_pilots, capture.g, modes_of(capture.band, _usable_snr(capture, capture.band)))


def _usable_snr(capture: Capture, band: Band) -> float:
    """Roughly the signal over the noise and the distortion in the best frame, and more if the pilots are long."""
    if capture.R.is_meta:
        return 0.0
    levels = capture.antenna_levels if capture.levels is None else capture.levels
    # Panter and Dite's distortion of the best quantiser.
    distortion = 0.0 if levels is None else 2.7 / levels.shape[-1] ** 2
    noise = float((capture.noise_var / capture.expected_power()).detach().min()) + distortion + 1e-30
    unknowns = capture.activity_ratio * capture.devices * (_MODES_PER_DELAY * band.reach + 1 / len(band.bins))
    return max(capture.pilot_length / unknowns, 1) / noise
