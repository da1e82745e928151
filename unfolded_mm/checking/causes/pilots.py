"""Pilots that are not the ones in R."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from unfolded_mm.checking.examination import MATCHED, UNCROWDED, Examination
from unfolded_mm.checking.pursuit import match
from unfolded_mm.checking.regression import Design

# Another reading must beat the stated one by this factor and this margin, and a match this good needs no rival.
_FACTOR, _MARGIN, _SURE = 3.0, 3.0, 25.0
# Signal that no pilot explains is reported from this many times the noise that the model allows.
_FOREIGN = 1.5


def misread_pilots(seen: Examination) -> str | None:
    """Whether another reading of D or R explains the samples far better."""
    own = seen.match
    if own > _SURE:
        return None
    needed = _FACTOR * own + _MARGIN * (1 + 4 / seen.capture.antennas) / seen.capture.frames**0.5
    scores = [(match(design.samples, design.columns), fault) for design, fault in _readings(seen)]
    best, fault = max(scores, key=lambda score: score[0])
    return fault if best > needed else None


def foreign_signal(seen: Examination) -> str | None:
    """Whether R holds signals that the pilots do not explain. Several causes look alike here, so none is named."""
    if seen.white:
        return None
    capture = seen.capture
    # In a crowd no pilot stands out, even if it was sent.
    most = UNCROWDED * (2 if capture.frames > 2 and capture.antennas >= 32 else 1)
    # Nor does one among channels that are nearly parallel, so there the signal that is left has to show it.
    parallel = capture.site is not None and capture.site.parallel
    if seen.load < most and seen.match < MATCHED / 3 and (not parallel or seen.foreign > _FOREIGN):
        return (
            "the fit is bad, and its cause unexplained: no pilot matches the signals in R. Check that D is this "
            "cell's, with its symbols in order and aligned with R, and that activity_ratio is not far too low"
        )
    if seen.load < UNCROWDED and seen.foreign > _FOREIGN:
        return (
            "the fit is bad, and its cause unexplained: R holds signals beyond those of the pilots. Check that D is "
            "this cell's, and look for devices that D or g leaves out, interference, offsets and clipping"
        )
    return None


def _readings(seen: Examination) -> Iterator[tuple[Design, str]]:
    frames, capture = seen.frames, seen.capture

    def with_pilots(pilots: Tensor) -> Design:
        return Design.of(replace(frames, capture=capture.updated(D=pilots)))

    # Swapping I and Q, or negating one, conjugates R but for a constant phase, which the channels absorb.
    if capture.band is None:
        yield (
            with_pilots(capture.D.conj()),
            "R fits the conjugate of the pilots, so either D is conjugated (as by MATLAB's ' for .') or R has I and Q "
            "swapped or one negated: conjugate D in the first case, and mend R in the second",
        )
        yield with_pilots(capture.D.flip(-1)), "R fits the pilots reversed in time: reverse the symbols of D"
        if capture.pilot_length == capture.devices:
            yield with_pilots(capture.D.mT), "R fits the transpose of D: give D as [N, T], or state --axes D=TN"
        if capture.pilot_length == capture.antennas:
            turned = replace(seen.design, samples=frames.samples.mT)
            yield turned, "R fits the pilots along its antennas: transpose it, or state its order with --axes"
        return
    # With OFDM a conjugate also mirrors the subcarriers or the delays, which tells R's from D's.
    yield with_pilots(capture.D.conj()), "R fits the conjugate of the pilots: conjugate D"
    yield (
        Design.of(replace(frames, samples=frames.samples.conj().resolve_conj())),
        "the conjugate of R fits the pilots, so R has I and Q swapped or one negated: mend R",
    )
    half = len(capture.band.bins) // 2
    yield (
        with_pilots(capture.D.roll(half, -1)),
        "R fits the pilots with the halves of the band swapped, as by fftshift: give each one's bin in subcarriers",
    )
