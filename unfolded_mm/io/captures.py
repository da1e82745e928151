"""Capture files."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.io.capture_files import CaptureFiles
from unfolded_mm.io.keys import FIRST_KEYS, KEYS, THIRD_KEYS
from unfolded_mm.io.layout import AXES
from unfolded_mm.io.recordings import write_recording
from unfolded_mm.io.writer import FORMAT_VERSION, write_arrays
from unfolded_mm.system.capture import Capture


def load_capture(
    path: str | Path | Sequence[str | Path],
    *,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, str] | None = None,
    noise_var: float | None = None,
    activity_ratio: float | None = None,
    array: tuple[int, int] | None = None,
    array_order: str = "rows",
    skip_checksum: bool = False,
) -> Capture:
    """Read a .npz, .mat (v4 to v7.3), HDF5 or SigMF capture. What was assumed is in the capture's ``notes``.

    Args:
        path: a file, or several that make one capture, such as a recording and its set-up.
        names: the variable that holds a key, such as ``{"R": "Yq"}``, or the two that hold its real and imaginary
            parts, ``{"R": "I,Q"}``. An empty name leaves the key out.
        axes: the saved order of an array's axes, such as ``{"R": "FTM"}``. C is an axis of I and Q.
        noise_var, activity_ratio, array: used in place of the file's own.
        array_order: ``rows`` if antenna m is row * columns + column, and ``columns`` if it is column * rows + row.
            Antennas keep their numbers: the capture's ``array`` is then the transposed panel.
        skip_checksum: whether to ignore a recording's ``core:sha512``, whose check reads the whole file.
    """
    stated = {"noise_var": noise_var, "activity_ratio": activity_ratio, "array_shape": array}
    with ExitStack() as stack:
        return CaptureFiles(path, names, axes, stated, array_order, stack, skip_checksum).capture()


def save_capture(path: str | Path, capture: Capture) -> None:
    """Write ``capture`` to a .npz or .mat file. Values that are only first guesses are left out."""
    write_capture(path, capture, capture_arrays(capture))


def write_capture(path: str | Path, capture: Capture, arrays: Mapping[str, Any]) -> None:
    """With these ``arrays`` as its keys."""
    per_frame = {"noise_var", "input_power", *AXES} - ({"D"} if capture.D.ndim < capture.R.ndim else set())
    third = arrays.keys() & set(THIRD_KEYS) or (capture.band is not None and capture.band.shift)
    version = 3 if third else 2 if arrays.keys() - FIRST_KEYS or capture.pilots_vary else 1
    version = FORMAT_VERSION if "covariance_factors" in arrays else version
    arrays = {key: value for key, value in arrays.items() if key not in capture.guessed}
    write_arrays(path, arrays | {"array_shape": torch.tensor(capture.array, dtype=torch.float64)}, per_frame, version)


def capture_arrays(capture: Capture) -> dict[str, Any]:
    """What ``capture`` holds of each key but ``array_shape``, laid out as in a .npz file."""
    return {key: value for key in KEYS[:-1] if (value := getattr(capture, key)) is not None}


def save_recording(path: str | Path, capture: Capture, cyclic_prefix: int | None = None) -> Path:
    """Write ``capture`` as a SigMF recording, with one frame after another, and its other keys to a .mat file.

    Returns that file, which has the recording's name. ``cyclic_prefix`` is by default what ``max_delay`` needs.
    """
    samples, band, arrays = capture.R.numpy(force=True), capture.band, capture_arrays(capture)
    del arrays["R"]
    rate = None if band is None else band.size * band.spacing
    if band is not None and rate is not None:
        if band.frequency_domain or band.shift:
            raise InputError("a recording is written of time samples on whole bins: set frequency_domain=false")
        prefix = min(math.ceil(band.max_delay * rate - 1e-6), band.size) if cyclic_prefix is None else cyclic_prefix
        check_integer("cyclic_prefix", prefix, 0, band.size)
        samples = np.concatenate((samples[..., band.size - prefix :], samples), axis=3)
        arrays |= {"fft_size": float(band.size), "cyclic_prefix": float(prefix)}
    elif cyclic_prefix is not None:
        raise InputError("cyclic_prefix applies to OFDM alone: set scenario.subcarriers, or leave it out")
    arrays["frame_starts"] = torch.arange(capture.frames, dtype=torch.float64) * samples[0, 0].size
    write_recording(Path(path), np.moveaxis(samples, 1, -1).reshape(-1, capture.antennas), rate)
    write_capture(setup := Path(path).with_suffix(".mat"), capture, arrays)
    return setup
