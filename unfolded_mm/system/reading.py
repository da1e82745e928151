"""Checking the arguments of a ``Capture``, and bringing each to its one layout."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.system.band import half_shift
from unfolded_mm.system.framing import Framing, Stream
from unfolded_mm.system.shapes import whole_shapes
from unfolded_mm.system.tensors import complex_samples, complex_tensor, flags, real_tensor, real_vector, vector

DEFAULT_ACTIVITY = 0.1
# One value may stand for all antennas.
_SHARED = ("dc_offset", "unquantised")


def cut_stream(stream: Any, D: Any, keys: Mapping[str, Any], spacing: Any, subcarriers: Any) -> tuple[Tensor, Framing]:
    """R, and the layout of a frame that ``keys`` state."""
    stream = stream if isinstance(stream, Stream) else np.asarray(stream)
    if len(stream.shape) != 2 or "complex" not in str(getattr(stream, "dtype", complex)):
        raise InputError(f"stream has shape {list(stream.shape)}, or is not complex: give complex [M, samples]")
    framing = framing_of(tuple(complex_tensor("D", D).shape), keys, spacing, subcarriers)
    framing = framing.on(stream, bool(half_shift(subcarriers)))
    return framing.cut(stream), framing


def framing_of_frames(samples: Tensor, keys: Mapping[str, Any], spacing: Any) -> Framing:
    """That of frames which are cut already."""
    if "frame_starts" in keys:
        raise InputError("frame_starts is given with R, whose frames are cut already: leave it out")
    size = {} if spacing is None or "sample_rate" in keys else {"fft_size": samples.shape[3]}
    return Framing.of({**size, **keys}, samples.shape[2], spacing)


def framing_of(pilots: tuple[int, ...], keys: Mapping[str, Any], spacing: Any, subcarriers: Any) -> Framing:
    """That of a stream whose D has the shape ``pilots``, with its axes in order."""
    if spacing is None and "fft_size" not in keys:
        symbols = pilots[-1] if len(pilots) > 1 else 1
    elif len(pilots) > 2:
        symbols = pilots[-2]
    else:  # N x P or N x T
        listed = real_tensor("pilot_symbols", keys["pilot_symbols"]).numel() if "pilot_symbols" in keys else None
        count = None if subcarriers is None else real_tensor("subcarriers", subcarriers).numel()
        symbols = listed or (1 if pilots[-1] == count else pilots[-1])
    return Framing.of(keys, symbols, spacing)


def symbol_times(value: Any, symbols: int) -> Tensor | None:
    """About their mean, or None if the symbols are adjacent."""
    if value is None:
        return None
    times = vector("symbol_times", real_tensor("symbol_times", value), symbols, f"one per symbol ({symbols})").cpu()
    if (times.diff() <= 0).any():
        raise InputError("symbol_times must be increasing: give the time of each pilot symbol, in order")
    return None if torch.allclose(times.diff(), times.new_ones(())) else times - times.mean()


def samples_and_pilots(R: Any, D: Any, ofdm: bool, subcarriers: Any = None) -> tuple[Tensor, Tensor]:
    samples, pilots = complex_samples("R", R), complex_tensor("D", D)
    count = None if subcarriers is None else real_tensor("subcarriers", subcarriers).numel()
    of_samples, of_pilots = whole_shapes(tuple(samples.shape), tuple(pilots.shape), ofdm, count, False)
    same = math.prod(of_pilots) > pilots.numel()
    samples, pilots = (
        samples.reshape(of_samples),
        pilots[..., None].repeat(1, 1, of_pilots[2]) if same else pilots.reshape(of_pilots),
    )
    rank, of_r, of_d = (3, "M, T, S", "N, T, P") if ofdm else (2, "M, T", "N, T")
    if samples.ndim not in (rank, rank + 1):
        other = (
            ", or leave subcarrier_spacing out" if ofdm else ", or subcarrier_spacing for OFDM" * (samples.ndim == 4)
        )
        raise InputError(f"R has shape {list(samples.shape)}: give [F, {of_r}] or [{of_r}]{other}")
    if pilots.ndim == rank + 1 and len(pilots) == 1:
        pilots = pilots[0]
    if pilots.ndim < rank or pilots.shape[:-rank] not in ((), samples.shape[:-rank]):
        raise InputError(f"D has shape {list(pilots.shape)}: give [{of_d}], or [F, {of_d}] with the frames of R")
    if pilots.shape[1 - rank] != samples.shape[1 - rank]:
        raise InputError(
            f"D has shape {list(pilots.shape)} and R {list(samples.shape)}, so their pilot lengths differ: "
            f"give D as [{of_d}] and R as [F, {of_r}]"
        )
    return samples if samples.ndim > rank else samples[None], pilots.to(samples)


def _with_frames(name: str, value: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    if [size for size in value.shape if size > 1] != [size for size in shape if size > 1]:
        raise InputError(f"{name} has shape {list(value.shape)}: give [{axes}] = {list(shape)}, or leave it out")
    return value.reshape(shape)


def activity_ratio(value: Any) -> float:
    ratio = real_tensor("activity_ratio", DEFAULT_ACTIVITY if value is None else value)
    if ratio.numel() != 1 or not 0 <= float(ratio) <= 1:
        raise InputError("activity_ratio must be one number from 0 to 1: give the share of devices that transmit")
    # A prior of exactly 0 or 1 has infinite log odds.
    return min(max(float(ratio), 1e-6), 1 - 1e-6)


def array_shape(value: Any, antennas: int) -> tuple[int, int]:
    if value is None:
        return 1, antennas
    sizes = real_tensor("array", value).flatten().tolist()
    if len(sizes) != 2 or any(size < 1 or size % 1 for size in sizes) or math.prod(sizes) != antennas:
        raise InputError(f"array is {sizes}: give rows and columns whose product is the {antennas} antennas of R")
    return int(sizes[0]), int(sizes[1])


def per_antenna(name: str, value: Any, dtype: torch.dtype, samples: Tensor) -> Tensor | None:
    if value is None:
        return None
    read = complex_tensor if dtype.is_complex else flags if dtype == torch.bool else real_tensor
    antennas = samples.shape[1]
    values = vector(name, read(name, value), antennas, f"one value per antenna ({antennas})", name in _SHARED)
    if name == "antenna_noise_var":
        values = real_vector(name, values, antennas, "antenna")
    return values.to(samples.device, dtype).contiguous()


def check_delays(delays: Tensor, spacing: float) -> None:
    if (most := float(delays.abs().max())) * spacing > 0.5:
        raise InputError(f"antenna_delays reaches {most:g}, and a symbol lasts {1 / spacing:.3g} s: give seconds")


def device_gains(g: Any, frames: int, sending: Tensor) -> Tensor:
    """[N] or [F, N], where ``sending`` [..., N] marks the devices that have a pilot."""
    gains, devices = real_tensor("g", 1.0 if g is None else g), sending.shape[-1]
    if gains.shape == (devices, devices):
        if gains.count_nonzero() == gains.diagonal().count_nonzero():
            gains = gains.diagonal()
        elif frames != devices:
            raise InputError("g is a matrix with entries off its diagonal: give the N gains, or diag(g)")
    if frames > 1 and gains.shape == (frames, devices):
        gains = real_vector("g", gains.flatten(), gains.numel(), "frame and device").view(gains.shape)
    else:
        gains = real_vector("g", gains, devices, "row of D")
    gains = gains.to(sending.device)
    if not (sending & (gains > 0)).any(-1).all():
        raise InputError("g or D is zero for every device: give at least one device a gain and a pilot")
    return gains


def ground_truth(
    H: Any, s: Any, shape: tuple[int, ...], samples: Tensor
) -> tuple[Tensor | None, Tensor | None, tuple[str, ...]]:
    """The channels, of that ``shape``, the activity, and notes."""
    channels = active = None
    if H is not None:
        channels = _with_frames("H", complex_tensor("H", H), shape, ", ".join("FMNP"[: len(shape)])).to(samples)
    if s is not None:
        active = _with_frames("s", flags("s", s), (shape[0], shape[2]), "F, N").to(samples.device)
    if channels is None:
        return None, active, ()
    present = torch.view_as_real(channels).ne(0).any(1).flatten(2).any(-1)
    if active is None or not (present & ~active).any():
        return channels, present if active is None else active, ()
    channels = channels * active.view(shape[0], 1, -1, *(1,) * (channels.ndim - 3))
    return channels, active, ("H is not zero for silent devices: it was multiplied by s",)
