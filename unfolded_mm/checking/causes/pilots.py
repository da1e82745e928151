"""Pilots that are not the ones in R, or not as R holds them."""

import math
import statistics
from itertools import chain

from unfolded_mm.checking.causes.changes import Change, fixed_changes
from unfolded_mm.checking.causes.fitted_changes import fitted_changes
from unfolded_mm.checking.examination import MATCHED, UNCROWDED, Examination
from unfolded_mm.checking.pursuit import match
from unfolded_mm.checking.regression import Design

# A change must explain this share more, beyond a margin for chance.
_MORE, _MARGIN, _OF_MISFIT = 0.04, 3.0, 0.5
# All changes are tried with a few columns on so many rows of samples, and the best of them with many columns.
_ROWS, _FINALISTS, _COLUMNS, _PROMISING = 500, 4, 64, 0.8
# Each number that a change has fitted costs it this many nats. One that fits none is preferred by this share.
_PER_NUMBER, _PLAINER = 2.0, 0.01
# Signal that no pilot explains is reported from this many times the noise that the model allows.
_FOREIGN = 1.5


def misread(seen: Examination, stated: Examination, thorough: bool) -> str | None:
    """Whether a simple change of the ``stated`` D or R explains the samples better than all that was ``seen``.

    The changes that have to be fitted are tried only in a ``thorough`` search.
    """
    capture, rows = seen.capture, seen.design.rows
    frames = min(max(_ROWS // rows, 2), capture.frames)

    def explained(change: Change, columns: int = 16) -> float:
        design = Design.of(change.frames, change.centre)
        nats = match(design.samples[:frames], design.columns[:frames], columns) * rows / design.rows
        cost = _PER_NUMBER * change.fitted / (capture.frames * seen.directions)
        return nats * (1 - _PLAINER * bool(change.fitted)) - cost

    # Only a change's score is kept, as each holds a copy of D or R.
    finalists: list[tuple[float, Change]] = []
    for change in chain(fixed_changes(stated.frames), fitted_changes(stated) if thorough else ()):
        finalists = sorted((*finalists, (explained(change), change)), key=lambda entry: -entry[0])[:_FINALISTS]
    least = _PROMISING * explained(Change(stated.frames, ""))
    if not (finalists := [(nats, change) for nats, change in finalists if nats > least or change.centre is not None]):
        return None
    own = {
        centre: max(explained(Change(each.frames, "", centre), _COLUMNS) for each in {seen, stated})
        for centre in {change.centre for _, change in finalists}
    }
    gain, best = max(
        ((explained(change, _COLUMNS) - own[change.centre], change) for _, change in finalists),
        key=lambda entry: entry[0],
    )
    chance = _MARGIN * (1 + 4 / capture.antennas) / frames**0.5
    needed = _MORE * own[best.centre] + chance
    if best.fitted and capture.band is None:
        # With a number for each symbol, part of any misfit can be fitted, such as the devices' mean frequency offset.
        whole = rows * statistics.mean(math.log(max(fit.total, 1)) for fit in seen.fits[:frames])
        needed = max(needed, _OF_MISFIT * (whole - own[best.centre]))
    return best.fault if gain > needed else None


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
