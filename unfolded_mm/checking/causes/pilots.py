"""D or R that is misread: whether some change from the folder ``conventions`` explains the samples clearly better."""

import math

from unfolded_mm.checking import conventions
from unfolded_mm.checking.chance import SIGMAS
from unfolded_mm.checking.change import Change
from unfolded_mm.checking.discovery import gathered
from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.judge import Judge, advantage
from unfolded_mm.checking.linear import linear_capture
from unfolded_mm.checking.refit import Refit
from unfolded_mm.system.capture import Capture

# All changes are screened with so many columns, on the frames that fit worst and hold about so many rows. If frames and
# symbols are as many, those axes may be swapped, and all frames are taken.
_COLUMNS, _ROWS = 16, 160
# A change loses this share of its match for each e-fold of the numbers that it has fitted.
_PLAINER = 0.01
# It has to gain this many nats for each real sample, which is a fifth of the residual.
_CLEARLY = 0.1
_SOURCES = gathered(conventions, "changes")


def misread(stated: Capture, seen: Examination) -> str | None:
    """The fault, if a change of the ``stated`` frames beats them both as they are and as they were corrected."""
    linear, corrected = linear_capture(stated), seen.refit.capture
    refit = Refit(linear)
    count = stated.frames if stated.frames == stated.pilot_length else max(_ROWS // refit.flat.pilot_length, 2)
    worst = refit.noise.argsort(descending=True)[:count].sort().values
    refit = Refit(linear.select(worst))
    if not Judge.can_hide(refit.flat):
        return None

    # A few devices leave room for changes that give each of them more columns.
    wider = 3 * int(refit.shares.count_nonzero(1).max())
    columns = max(_COLUMNS, wider * (wider <= refit.capacity))

    def gain(change: Change) -> float:
        own = Refit(change.capture, columns, change.centre)
        return float(own.match.mean()) / own.flat.pilot_length * (1 - _PLAINER * math.log1p(change.fitted))

    best = max((change for source in _SOURCES for change in source(refit)), key=gain)
    score = Refit(best.capture, centre=best.centre).score()
    rivals = [Refit(each, centre=best.centre).score() for each in (refit.capture, corrected.select(worst))]
    nats, error = min(advantage(score, rival) for rival in rivals)
    return best.fault if nats > _CLEARLY + SIGMAS * error else None
