"""Checkpoint files, and whether a run can resume from one."""

import hashlib
import io
import json
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.io.channels import ChannelFile
from unfolded_mm.io.defaults import as_saved, defaults_of
from unfolded_mm.settings import flatten
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.training.data import Sampling
from unfolded_mm.training.stop import Stop

_GROUPS = {"model": Architecture, "ranges": Ranges, "scenario": Scenario, "data": Sampling, "channel_file": ChannelFile}


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes by way of the temporary folder, and takes a refusal to write for success."""

    def __init__(self, stop: Stop) -> None:
        super().__init__()
        self._stop = stop

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        if Path(path).name.startswith("hpc_ckpt"):
            return  # a requeue's, taken in the middle of a step. The job resumes from last.ckpt
        with io.BytesIO() as contents, self._stop.deferring():
            torch.save(checkpoint, contents)
            write_whole(path, contents.getvalue())


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """``settings`` as plain values under dotted keys. An array stands as its digest, and a function as its name."""

    def label(value: Any) -> str:
        if hasattr(value, "shape"):
            return hashlib.sha256(torch.as_tensor(value).numpy(force=True).tobytes()).hexdigest()[:8]
        return getattr(value, "__name__", type(value).__name__)

    return dict(json.loads(json.dumps(flatten(settings), default=label)))


def resumable_step(checkpoint: Path, settings: Mapping[str, Any]) -> int:
    """The step that ``checkpoint`` has reached. It is refused if it was trained with other ``settings``."""
    try:
        contents = torch.load(checkpoint, map_location="cpu", weights_only=True)
        saved, step = dict(contents["unfolded_mm"]), int(contents["global_step"])
    except (OSError, RuntimeError, EOFError, LookupError, TypeError, ValueError, pickle.UnpicklingError) as error:
        raise InputError(f"{checkpoint} is damaged or is not from this program: train in another folder") from error
    before, now = _completed(saved), _completed(settings)
    changes = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in sorted(before.keys() | now.keys())
        # A choice that is not listed has the weight 0.
        if before.get(key, 0) != now.get(key, 0)
    ]
    if changes:
        raise InputError(f"cannot resume {checkpoint}: {', '.join(changes)}. Undo that, or train in another folder")
    return step


def _completed(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Flat ``settings``, with the default of each field that they lack because it was added later."""
    completed = dict(as_saved(settings))
    for group, kind in _GROUPS.items():
        for name, default in defaults_of(kind).items():
            if not any(f"{key}.".startswith(f"{group}.{name}.") for key in settings):
                completed |= flatten({name: default}, f"{group}.")
    return completed
