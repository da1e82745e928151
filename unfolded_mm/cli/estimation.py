"""Estimating a capture's files a block of frames at a time, so that only the result grows with a recording."""

import math
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import nn
from tqdm import tqdm

from unfolded_mm.api import OF_RECEIVER, estimate
from unfolded_mm.errors import EstimationWarning
from unfolded_mm.estimators.base import Estimate, declares
from unfolded_mm.estimators.score import Score, score
from unfolded_mm.io.capture_files import CaptureFiles
from unfolded_mm.io.results import placed
from unfolded_mm.io.writer import check_output
from unfolded_mm.limits import check_bytes
from unfolded_mm.system.capture import Capture

# Entries of H and R in a block, and those below which the kernels save less than the second that they take to load.
BLOCK_ENTRIES, _WORTH_KERNELS = 2**22, 4_000_000
_NUMBERS = r"[\d.,+\s-]+"


class Done(NamedTuple):
    """The whole ``result``, its ``score`` if the truth is known, and the block that holds the frame to be ``shown``."""

    result: Estimate
    score: Score | None
    description: str
    shown: tuple[Estimate, Capture, int]


def estimated(
    files: CaptureFiles, estimator: nn.Module, keep_fused: bool, output: str, frame: int, options: Mapping[str, Any]
) -> Done:
    """With the ``options`` of ``estimate``. Later blocks reuse what the first has shown of the receiver.

    Notes and faults are printed as they come, but for those that differ from an earlier one by their numbers alone.
    """
    frames, total, options = files.sizes["F"], Score(), dict(options)
    whole, faults, said = None, list[str](), set[str]()
    # With disable=None the bar shows on a terminal alone.
    with tqdm(total=frames, unit="frame", delay=1, leave=False, disable=None) as bar:
        for block in files.blocks(BLOCK_ENTRIES):
            capture = files.capture(block)
            if whole is None:
                entries = frames * math.prod(capture.channel_shape[1:])
                check_bytes(f"H_hat of {frames} frames", entries * capture.R.element_size(), "list fewer frame_starts")
                check_output(output, entries * capture.R.element_size())
                small = entries + frames * capture.R[0].numel() < _WORTH_KERNELS
                if small and not keep_fused and declares(estimator, "fused"):
                    vars(estimator)["fused"] = False
                description = repr(capture).replace(f"F={capture.frames}", f"F={frames}")
            else:  # the file's own covariances are now the receiver's
                capture = capture.updated(covariance_factors=None)
            with warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always", EstimationWarning)
                result = estimate(capture, estimator, progress=bar.update, **options)
            news = [note for each in raised if re.sub(_NUMBERS, "", note := str(each.message)) not in said]
            for note in dict.fromkeys(news):
                said.add(re.sub(_NUMBERS, "", note))
                bar.write(f"{'FAULT' if note in result.faults else 'note'}: {note}", sys.stderr)
            faults += result.faults
            total += score(result, capture) if capture.s is not None else Score()
            if frame in block:
                shown = result, capture, int(block.searchsorted(frame))
            whole = result if len(block) == frames else placed(result, torch.from_numpy(block), frames, whole)
            whole = replace(whole, covariance_factors=result.covariance_factors)
            if any(getattr(whole, name) is not None for name in OF_RECEIVER):
                options["receiver"] = whole
    assert whole is not None
    return Done(replace(whole, faults=tuple(faults)), total if capture.s is not None else None, description, shown)
