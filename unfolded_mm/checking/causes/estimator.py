"""An estimator that failed on data which fit their model. One that is only weak at a hard point is not named."""

import numpy as np

from unfolded_mm.checking.evidence import Evidence

# An estimate has failed if it holds less than this share of what is plain to see.
_LEAST_SHARE = 0.25


def failed_estimator(evidence: Evidence, name: str, left: np.ndarray, active: np.ndarray) -> str | None:
    """``left`` [F] is the share of the samples' power that the estimate leaves, and ``active`` [F, N] its flags."""
    symbols = evidence.design.rows
    plain = explained = 0.0
    clear = found = phantoms = silent = 0
    for fit, share, flags in zip(evidence.fits, left, active, strict=True):
        sure = fit.power > 2 * fit.clear
        plain += min(fit.power[sure].sum() / symbols, fit.total - fit.noise) / fit.total
        explained += 1 - share
        clear, found = clear + sure.sum(), found + flags[fit.devices[sure]].sum()
        if symbols - fit.freedom < evidence.design.capacity / 2:
            absent = fit.snr > 10 * fit.clear * fit.taps
            absent[fit.devices] = False
            phantoms, silent = phantoms + flags[absent].sum(), silent + absent.sum()

    if plain > 0.1 * len(left) and explained < _LEAST_SHARE * plain:
        stuck = abs(explained) < 0.1 * plain
        finding = "it is stuck at zero or explains none" if stuck else "its channels explain little or none"
        finding += " of a signal that the pilots do explain"
    elif clear >= 4 and found < _LEAST_SHARE * clear:
        finding = f"it finds {found} of {clear} devices that stand clear of the noise"
    elif phantoms > 0.5 * silent + 10:
        finding = f"it lists {phantoms} of {silent} devices that are clearly silent"
    else:
        return None
    remedy = "tune epsilon, a and b" if name == "mm_paper" else "check its settings"
    return f"{name} failed: {finding}: {remedy}, or use {'mm' if name != 'mm' else 'unfolded_plus'}"
