"""Estimating a capture's files a block of frames at a time, so that only the result grows with a recording."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from torch import nn
from tqdm import tqdm

from unfolded_mm.api import OF_RECEIVER, estimate
from unfolded_mm.errors import EstimationWarning
from unfolded_mm.estimators.base import Estimate, warn_of
from unfolded_mm.estimators.score import Score, score
from unfolded_mm.io.capture_files import CaptureFiles
from unfolded_mm.io.writer import check_output
from unfolded_mm.limits import check_bytes
from unfolded_mm.system.capture import Capture

# Entries of H and R in a block, and those below which the kernels save less than the second that they take to load.
BLOCK_ENTRIES, _WORTH_KERNELS = 2**22, 4_000_000
_NUMBERS = r"[\d.,+\s-]+"
_PER_FRAME = ("channels", "active", "llr", "redone", "fit", "frequency_offset")


class Done(NamedTuple):
    """The whole ``result``, its ``score`` if the truth is known, and the block that holds the frame to be ``shown``."""

    result: Estimate
    score: Score | None
    description: str
    shown: tuple[Estimate, Capture, int]


def estimated(
    files: CaptureFiles, estimator: nn.Module, keep_fused: bool, output: str, frame: int, options: Mapping[str, Any]
) -> Done:
    """With the ``options`` of ``estimate``. Later blocks reuse what the first has shown of the receiver."""
    frames, total, options = files.sizes["F"], Score(), dict(options)
    arrays: dict[str, Any] = {}
    results: list[Estimate] = []
    # With disable=None the bar shows on a terminal alone.
    with tqdm(total=frames, unit="frame", delay=1, leave=False, disable=None) as bar:
        for block in files.blocks(BLOCK_ENTRIES):
            capture = files.capture(block)
            if not results:
                entries = frames * math.prod(capture.channel_shape[1:])
                check_bytes(f"H_hat of {frames} frames", entries * capture.R.element_size(), "list fewer frame_starts")
                check_output(output, entries * capture.R.element_size())
                if not keep_fused and entries + frames * capture.R[0].numel() < _WORTH_KERNELS:
                    vars(estimator)["fused"] = False
                description = repr(capture).replace(f"F={capture.frames}", f"F={frames}")
            with warnings.catch_warnings():
                if results:  # most notes would only be those of the first block again
                    warnings.simplefilter("ignore", EstimationWarning)
                result = estimate(capture, estimator, progress=bar.update, **options)
            total += score(result, capture) if capture.s is not None else Score()
            if block.start <= frame < block.stop:
                shown = result, capture, frame - block.start
            if capture.frames == frames:
                return Done(result, total if capture.s is not None else None, description, shown)
            for name in _PER_FRAME:
                if (values := getattr(result, name)) is not None:
                    if name not in arrays:
                        arrays[name] = values.new_zeros(frames, *values.shape[1:])
                    arrays[name][block] = values
            if results:
                _news(result, block, results)
            results.append(replace(result, channels=result.channels[:0].clone()))
            if options["receiver"] is None and any(getattr(results[0], name) is not None for name in OF_RECEIVER):
                options["receiver"] = result
    faults = tuple(fault for each in results for fault in each.faults)
    result = replace(results[0], faults=faults, **arrays)
    return Done(result, total if capture.s is not None else None, description, shown)


def _news(result: Estimate, block: slice, earlier: list[Estimate]) -> None:
    """Report those notes of a later block that differ from the earlier ones by more than their numbers."""
    known = {re.sub(_NUMBERS, "", note) for each in earlier for note in each.notes}
    new = (note for note in result.notes if re.sub(_NUMBERS, "", note) not in known)
    warn_of(f"counting from frame {block.start}: {note}" for note in new)
