"""An estimator that failed on data which fit their model. One that is only weak at a hard point is not named."""

from typing import NamedTuple

import numpy as np

from unfolded_mm.checking.examination import MATCHED, UNCROWDED, Examination
from unfolded_mm.checking.noise import distortion

# An estimate has failed if it holds less than this share of what is plain to see, and is stuck under the next.
_FAILED, _STUCK = 0.25, 0.05
# A residual of this many times the noise, and this share of the samples, is reported even with no cause.
_POOR_FIT, _POOR_SHARE = 2.5, 0.3
# From this share on it is reported too, if no choice of devices does much better.
_LEAST_SHARE = 0.03


class Outcome(NamedTuple):
    """What the estimator ``name`` made of the frames of an ``Examination``.

    Attributes:
        left: the share of the samples' power that its channels leave, [F].
        active: its flags, [F, N].
    """

    name: str
    left: np.ndarray
    active: np.ndarray


def failed_estimator(seen: Examination, outcome: Outcome) -> str | None:
    if not (finding := _poor_channels(seen, outcome.left) or _poor_flags(seen, outcome.active)):
        return None
    remedy = "tune epsilon, a and b with tuned=true" if outcome.name == "mm_paper" else "check its settings"
    return f"{outcome.name} failed, as {finding}: {remedy}, or use {'unfolded_plus' if outcome.name == 'mm' else 'mm'}"


def poor_fit(seen: Examination, outcome: Outcome) -> str | None:
    """A large residual that neither the data nor the estimator can be blamed for, unless a crowd accounts for it."""
    fits, share = seen.fits, float(np.median(outcome.left))
    # An estimator that is merely weak leaves far more than the search does.
    agreed = np.median(outcome.left * [fit.total / fit.noise for fit in fits]) < _POOR_FIT
    if seen.load > 2 * UNCROWDED or share < (_LEAST_SHARE if agreed else _POOR_SHARE):
        return None
    left = outcome.left * [fit.total for fit in fits]
    if np.median(left / [fit.thermal + distortion(fit)[1] for fit in fits]) < _POOR_FIT:
        return None
    return (
        f"the fit is bad, and its cause unexplained: {outcome.name} leaves {share:.0%} of the samples' power, "
        f"{np.median(left):.3g} times the noise. Compare another estimator, and look for interference or offsets"
    )


def _poor_channels(seen: Examination, left: np.ndarray) -> str | None:
    """All as shares of the samples' power."""
    explained = float(np.mean(1 - left))
    possible = np.array([1 - max(fit.noise, 1) / fit.total for fit in seen.fits])
    clear = np.array([fit.power[fit.power > 2 * fit.clear].sum() / fit.total for fit in seen.fits])
    plain = float(np.minimum(clear / seen.design.rows, possible).mean())
    # To tell zero from a weak estimate, it is enough that the pilots match.
    visible = float(possible.mean()) if seen.match > 3 * MATCHED else plain
    if visible > 0.1 and abs(explained) < _STUCK * visible:
        return "it is stuck at zero or otherwise explains none of a signal that the pilots match"
    if plain > 0.1 and explained < _FAILED * plain:
        return "its channels explain little of a signal that the pilots match"
    return None


def _poor_flags(seen: Examination, active: np.ndarray) -> str | None:
    clear = found = silent = phantoms = 0
    for fit, flags in zip(seen.fits, active, strict=True):
        sure = fit.devices[fit.power > 2 * fit.clear]
        clear, found = clear + len(sure), found + flags[sure].sum()
        if seen.design.rows - fit.freedom < seen.design.capacity / 2:
            absent = fit.snr > 10 * fit.clear * fit.taps
            absent[fit.devices] = False
            silent, phantoms = silent + absent.sum(), phantoms + flags[absent].sum()
    if clear >= 4 and found < _FAILED * clear:
        return f"it finds {found} of {clear} devices that stand clear of the noise"
    if phantoms > 0.5 * silent + 10:
        return f"it lists {phantoms} of {silent} devices that are clearly silent"
    return None
