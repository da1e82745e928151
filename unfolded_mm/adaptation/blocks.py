"""A whole capture, a block of frames at a time. The receiver and the site are found in the first."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_mm.adaptation import hypotheses
from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.adaptation.runner import Runner, takes_any_shape
from unfolded_mm.adaptation.search import Trial, search
from unfolded_mm.checking.discovery import gathered
from unfolded_mm.errors import InputError
from unfolded_mm.estimators import base, threads
from unfolded_mm.estimators.base import BY_FRAME, Estimate
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.system.capture import Capture

HYPOTHESES: list[Hypothesis] = sorted(gathered(hypotheses, "HYPOTHESIS"), key=lambda each: each.order)
KINDS = tuple(dict.fromkeys(each.kind for each in HYPOTHESES))
_NARROWBAND_ONLY = {"power", "interference"}
# A block has enough frames for about this many channels, within bounds on its frames and on its entries.
_CHANNELS, _FEWEST_FRAMES, _MOST_FRAMES, _MOST_ENTRIES = 256, 16, 128, 2**24


class Adapted(NamedTuple):
    """What ``adapted`` finds.

    Attributes:
        capture: the given one, with its noise estimated again if that was not stated.
        result: on that capture, with the estimator's own notes.
        powers: ``Fit.powers`` of each frame, [F, 3], if they were asked for.
    """

    capture: Capture
    model: ChannelModel
    result: Estimate
    powers: Tensor | None


def kinds_of(adapt: str | Sequence[str] | bool, ofdm: bool = False, takes_site: bool = True) -> frozenset[str]:
    """What ``adapt`` names, for an estimator that may take a site. YAML reads a bare ``off`` as false."""
    if adapt in ("auto", "off") or isinstance(adapt, bool):
        return frozenset(KINDS if adapt in ("auto", True) else ()) - (set() if takes_site else {"site"})
    names = [name.strip() for name in adapt.split(",")] if isinstance(adapt, str) else adapt
    if not isinstance(names, Collection) or not all(name in KINDS for name in names):
        raise InputError(f"adapt is {adapt!r}: give auto, off, or some of {','.join(KINDS)}")
    if ofdm and (refused := _NARROWBAND_ONLY.intersection(names)):
        raise InputError(f"adapt={min(refused)} takes narrowband captures alone: for OFDM leave it out")
    if "site" in names and not takes_site:
        raise InputError("adapt=site needs unfolded_plus, with weights that have model.general=true: leave it out")
    return frozenset(names)


def adapted(
    runner: Runner,
    kinds: Collection[str],
    guessed: Collection[str] = (),
    measured: bool = False,
    progress: Callable[[int], object] | None = None,
) -> Adapted:
    """Look for ``kinds`` of hypothesis in ``runner.given``. Blocks interleave, so the first is a sample of the whole.

    Args:
        guessed: what ``calibrate`` estimated. Impairments pass for noise, so that is estimated again.
    """
    capture, kinds = runner.given, {*kinds} - (_NARROWBAND_ONLY if runner.given.band else set())
    sought = [each for each in HYPOTHESES if each.kind in kinds and each.possible(capture)]
    sought = [each for each in sought if takes_any_shape(runner.estimator) or not each.adds_devices]
    count, workers = _blocks(capture) if sought or progress or measured else 1, base.workers(runner.estimator, capture)
    whole: dict[Any, Tensor] = {}
    first, notes, done = ChannelModel(), list[str](), 0

    def searched(block: int) -> tuple[ChannelModel, Estimate, Tensor | None]:
        trial = Trial(capture[block::count], runner, first.only(lambda each: not each.per_frame))
        own = [each for each in sought if each.per_frame or not block]
        trial = search(trial, own, [each for each in own if each in first])
        return trial.model, trial.model.undone(trial.finished.result), trial.finished.powers if measured else None

    while done < count:
        wave = threads.shared_out(searched, range(done, min(done + workers, count)), workers)
        if not done and (first := wave[0][0]):
            del wave[1:]  # which took the receiver to be perfect
            if "noise_var" in guessed:
                noise_var = calibrate(first.applied(capture[::count]).updated(guessed={"noise_var"})).noise_var
                capture = capture.updated(noise_var=noise_var[0].expand(capture.frames))
                first = (wave := [searched(0)])[0][0]
        for model, result, powers in wave:
            arrays = {name: getattr(result, name) for name in BY_FRAME} | {"powers": powers}
            for key, values in (*arrays.items(), *model.only(lambda each: each.per_frame).items()):
                if values is not None:
                    whole[key] = _placed(values, whole.get(key), slice(done, None, count), capture.frames)
            notes, done = [*notes, *result.notes], done + 1
            if progress is not None:
                progress(len(result.llr))
    model = ChannelModel(first | {each: whole[each] for each in sought if each in whole})
    result = replace(result, notes=tuple(notes), **{name: whole[name] for name in BY_FRAME if name in whole})  # type: ignore[arg-type]
    return Adapted(capture, model, result, whole.get("powers"))


def _placed(values: Tensor, whole: Tensor | None, frames: slice, count: int) -> Tensor:
    """``whole``, with ``values`` in some ``frames`` of its ``count``. It starts as zeros."""
    if len(values) == count:
        return values
    if whole is None:
        # In the block's own order in memory, so that nothing is transposed.
        whole = torch.zeros_like(values[:1].expand(count, *values.shape[1:]))
    whole[frames] = values
    return whole


def _blocks(capture: Capture) -> int:
    frames = min(max(_CHANNELS / (capture.activity_ratio * capture.devices), _FEWEST_FRAMES), _MOST_FRAMES)
    entries = math.prod(capture.channel_shape[1:]) + capture.R[0].numel() + capture.framed_pilots[0].numel()
    return round(capture.frames / max(min(frames, _MOST_ENTRIES / entries), 1)) or 1
