"""A whole capture, a block of frames at a time. The receiver's own impairments are found in the first."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence

from torch import nn

from unfolded_mm.adaptation import site
from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import Evidence
from unfolded_mm.adaptation.found import Found
from unfolded_mm.adaptation.given_shapes import joined, parts_for, takes_any_shape
from unfolded_mm.adaptation.search import search
from unfolded_mm.checking.residual import Residual
from unfolded_mm.errors import InputError
from unfolded_mm.estimators import threads
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.system.capture import Capture

KINDS = ("gains", "dc", "frequency", "power", "interference", "site", "timing")
NARROWBAND_ONLY = frozenset({"power", "interference"})
# A block has enough frames for about this many channels, within bounds on its frames and on its entries.
_CHANNELS, _FRAMES, _MOST_ENTRIES = 256, (16, 128), 2**24
_TRIED_CHANNELS = 64


def kinds_of(adapt: str | Sequence[str] | bool, ofdm: bool = False, takes_site: bool = True) -> frozenset[str]:
    """What ``adapt`` names, for an estimator that may take a site. YAML reads a bare ``off`` as false."""
    if adapt in ("auto", "off") or isinstance(adapt, bool):
        return frozenset(KINDS if adapt in ("auto", True) else ()) - (set() if takes_site else {"site"})
    names = [name.strip() for name in adapt.split(",")] if isinstance(adapt, str) else adapt
    if not isinstance(names, Collection) or not all(name in KINDS for name in names):
        raise InputError(f"adapt is {adapt!r}: give auto, off, or some of {','.join(KINDS)}")
    if ofdm and (refused := NARROWBAND_ONLY.intersection(names)):
        raise InputError(
            f"adapt={min(refused)} takes narrowband captures alone: for OFDM choose among "
            "gains,dc,frequency,site,timing"
        )
    if "site" in names and not takes_site:
        raise InputError("adapt=site needs unfolded_plus, with weights that have model.general=true: leave it out")
    return frozenset(names)


def searched_blocks(
    capture: Capture,
    estimator: nn.Module,
    run: Callable[[Capture], Estimate],
    kinds: Collection[str],
    guessed: Collection[str] = (),
    split: bool = False,
    workers: int = 1,
) -> Iterator[tuple[slice, Found]]:
    """Each block's frames, and what was found in them. Blocks interleave, so the first is a sample of the whole.

    Args:
        run: applies ``estimator`` to a capture.
        guessed: what ``calibrate`` estimated. Impairments pass for noise, so that is estimated again.
        split: whether to make blocks even with nothing to look for.
        workers: how many blocks are searched at once.
    """
    stated = {"gains": capture.antenna_gains, "dc": capture.dc_offset, "site": capture.site}
    kinds = {kind for kind in kinds if stated.get(kind) is None}
    kinds -= {"timing"} if capture.band is None else NARROWBAND_ONLY
    if not takes_any_shape(estimator):
        kinds.discard("interference")
    count = _blocks(capture) if kinds or split else 1
    receiver, done = Corrections(), 0

    def run_as_given(corrected: Capture) -> Estimate:
        return joined([run(part) for part in parts_for(estimator, corrected, capture)])

    def searched(block: int, known: Corrections | None = None) -> Found:
        frames = capture.select(slice(block, None, count))
        return search(frames, run_as_given, kinds - {*stated, "timing"} if block else kinds, known or receiver)

    while done < count:
        wave = threads.shared_out(searched, range(done, min(done + workers, count)), workers)
        if not done and wave[0].corrections:
            if "noise_var" in guessed:
                noise_var = calibrate(wave[0].capture.updated(guessed=frozenset({"noise_var"}))).noise_var[0]
                capture = capture.updated(noise_var=noise_var.expand(capture.frames))
                wave = [searched(0, wave[0].corrections)]
            if receiver := wave[0].corrections.of_receiver():
                del wave[1:]  # which took the receiver to be perfect
        while wave:
            yield slice(done, None, count), wave.pop(0)
            done += 1


def suits_site(capture: Capture, run: Callable[[Capture], Estimate]) -> bool:
    """Whether the site that ``capture`` states suits a sample of its frames."""
    frames = math.ceil(_TRIED_CHANNELS / (capture.activity_ratio * capture.devices))
    sample = capture.select(slice(None, None, _blocks(capture))).select(slice(frames))
    return site.fits(Evidence.of(Residual(sample, run(sample)), capture.devices))


def _blocks(capture: Capture) -> int:
    frames = min(max(_CHANNELS / (capture.activity_ratio * capture.devices), _FRAMES[0]), _FRAMES[1])
    entries = math.prod(capture.channel_shape[1:]) + capture.R[0].numel() + capture.framed_pilots[0].numel()
    return math.ceil(capture.frames / max(min(frames, _MOST_ENTRIES / entries), 1) - 0.25) or 1
