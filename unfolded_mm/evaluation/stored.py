"""Stored frames, in place of simulated ones."""

import hashlib
from typing import Any

import numpy as np

from unfolded_mm.estimators.base import warn_of
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.io.captures import capture_arrays, load_capture
from unfolded_mm.system.capture import Capture


def stored_frames(files: list[str], frames: int | None) -> tuple[dict[str, Any], Capture]:
    """What stands for their scenario, and the first ``frames`` of a capture, with what it left out estimated."""
    capture, digest = load_capture(files)[:frames], hashlib.sha256()
    for value in capture_arrays(capture).values():
        digest.update(np.asarray(value).tobytes())
    form = Standard.of(capture)
    ready = calibrate(form.capture)
    warn_of(ready.notes)
    if ready.H is not None and form.amplitude is not None:
        ready.H = (ready.H.movedim(2, -1) / form.amplitude.to(ready.H)).nan_to_num().movedim(-1, 2)
    sizes = {key: getattr(ready, key) for key in ("antennas", "devices", "pilot_length")}
    # Impairments pass for noise, so a noise that was not stated stays open to the search and to the score.
    ready = ready.updated(notes=(), guessed=capture.guessed & {"noise_var"})
    return {"captures": digest.hexdigest()[:16], "array_rows": ready.array[0], **sizes}, ready
