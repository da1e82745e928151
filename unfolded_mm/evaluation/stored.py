"""Stored frames, in place of simulated ones."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import warn_of
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.evaluation.point import Budget
from unfolded_mm.io.captures import capture_arrays, load_capture
from unfolded_mm.io.overrides import Given
from unfolded_mm.system.capture import Capture


def stored_frames(
    config: Mapping[str, Any], given: Given, of_simulation: dict[str, Any]
) -> tuple[str, dict[str, Any], Capture]:
    """The name of ``captures``, what stands for its scenario, and its frames, with what it left out estimated.

    ``of_simulation`` holds settings that are refused unless they are empty.
    """
    for key, value in (of_simulation | {"channel_file": config["channel_file"]["path"]}).items():
        if value:
            raise InputError(
                f"{key} sets up a simulation, and has no effect on stored frames: leave it or captures out"
            )
    files, frames = np.atleast_1d(config["captures"]).astype(str).tolist(), config["frames"]
    capture, digest = load_capture(files).recorded(), hashlib.sha256()
    if given.rank("frames") or frames != Budget.frames:
        capture = capture[:frames]
    for value in capture_arrays(capture).values():
        digest.update(np.asarray(value).tobytes())
    form = Standard.of(capture)
    ready = calibrate(form.capture)
    warn_of(ready.notes + ready.faults)
    if ready.H is not None and form.amplitude is not None:
        ready.H = (ready.H.movedim(2, -1) / form.amplitude.to(ready.H)).nan_to_num().movedim(-1, 2)
    sizes = {key: getattr(ready, key) for key in ("antennas", "devices", "pilot_length")}
    # Impairments pass for noise, so a noise that was not stated stays open to the search and to the score.
    ready = ready.updated(notes=(), faults=(), guessed=capture.guessed & {"noise_var"})
    return Path(files[0]).name, {"captures": digest.hexdigest()[:16], "array_rows": ready.array[0], **sizes}, ready
