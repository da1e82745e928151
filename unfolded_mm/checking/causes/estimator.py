"""A bad fit that no mistake in the capture accounts for. An estimator that is only weak at a hard point is not named.

``left`` [F] is the share of the samples' power that the channels of the estimator ``name`` leave.
"""

from torch import Tensor

from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.refit import CAPACITY

# An estimate has failed if it holds less than this share of what is plain to see.
_FAILED = 0.25
# A residual is large from this many times the noise, and from this share of the samples.
_POOR_FIT, _SHARE = 2.5, 0.1
_BAD = "the fit is bad, and its cause unexplained"


def unexplained(seen: Examination, left: Tensor) -> str | None:
    """Whether R holds signals that the pilots do not explain. Several causes look alike here, so none is named."""
    if seen.white or seen.load > 2 * CAPACITY:  # in a crowd no pilot stands out, even if it was sent
        return None
    # Nor does one among channels that are nearly parallel.
    if not seen.refit.match.any() and seen.directions > _POOR_FIT**2 and (seen.load < CAPACITY or len(left) > 2):
        return (
            f"{_BAD}: no pilot matches the signals in R. Check that D is this cell's, with its symbols in order and "
            "aligned with R, and that activity_ratio is not far too low"
        )
    # Or the estimator leaves much, and the pursuit at least half as much. Its few taps never fit OFDM closely.
    agreed = left.minimum(2 * seen.refit.noise / seen.total)
    if seen.noise.low > 2 or (agreed.median() > _SHARE and _poor(seen, agreed)):
        return (
            f"{_BAD}: R holds signals beyond those of the pilots. Check that D is this cell's, and look for devices "
            "that D or g leaves out, interference, offsets and clipping"
        )
    return None


def failed_estimator(seen: Examination, name: str, left: Tensor, active: Tensor) -> str | None:
    """By its channels, or by its flags ``active`` [F, N]."""
    power = seen.refit.powers[0]
    possible = float((1 - seen.refit.noise.clamp_min(1) / seen.total).mean())
    clear = power > 2 * seen.limit
    # Where few are found, a strong device that is not among them is silent.
    silent = (power == 0) & (_FAILED * seen.snr > 2 * seen.limit) & (2 * seen.load < CAPACITY)
    found, phantoms = (int((active & each).sum()) for each in (clear, silent))
    if seen.matched and possible > _SHARE and (1 - left).mean() < _FAILED * possible:
        finding = "it is stuck at zero or otherwise explains little of a signal that the pilots match"
    elif found + 1 < _FAILED * clear.sum():
        finding = f"it finds {found} of {clear.sum()} devices that stand clear of the noise"
    elif _FAILED * (2 * phantoms - silent.sum()) > 2:
        finding = f"it lists {phantoms} of {silent.sum()} devices that are clearly silent"
    elif seen.load < 2 * CAPACITY and left.median() > _FAILED and _poor(seen, left):
        return (
            f"{_BAD}: {name} leaves {left.median():.0%} of the samples' power, {(left * seen.total).median():.3g} "
            "times the noise. Compare another estimator, and look for interference or offsets"
        )
    else:
        return None
    remedy = "tune epsilon, a and b with tuned=true" if name == "mm_paper" else "check its settings"
    return f"{name} failed, as {finding}: {remedy}, or use {'unfolded_plus' if name == 'mm' else 'mm'}"


def _poor(seen: Examination, left: Tensor) -> bool:
    return bool((left * seen.total / (1 + seen.peakiness * (1 - seen.thermal))).median() > _POOR_FIT)
