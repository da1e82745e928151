"""I and Q that are swapped, negated or a sample apart."""

from collections.abc import Iterator

import torch

from unfolded_mm.checking.causes.phrases import listed, ports
from unfolded_mm.checking.change import Change
from unfolded_mm.checking.refit import Refit
from unfolded_mm.checking.regression import regression
from unfolded_mm.system.planes import abs2


def changes(refit: Refit) -> Iterator[Change]:
    """Swapping I and Q, or negating one, conjugates R but for a constant phase, which the channels absorb."""
    capture, samples = refit.capture, refit.capture.R
    conjugate = samples.conj().resolve_conj()
    fault = "R fits the conjugate of the pilots: conjugate D"
    if capture.band is None:
        fault = (
            "R fits the conjugate of the pilots, so either D is conjugated (as by MATLAB's ' for .') or R has I and Q "
            "swapped or one negated: conjugate D in the first case, and mend R in the second"
        )
    yield Change(capture.updated(D=capture.D.conj()), fault)
    if capture.band is not None:  # a conjugate also mirrors the subcarriers, which tells R's from D's
        fault = "the conjugate of R fits the pilots, so R has I and Q swapped or one negated: mend R"
        yield Change(capture.updated(R=conjugate), fault)
    for late, early, shifts in (("Q", "I", (0, -1)), ("I", "Q", (-1, 0))):
        moved = torch.complex(samples.real.roll(shifts[0], -1), samples.imag.roll(shifts[1], -1))
        fault = f"{late} is a sample behind {early} in R: advance {late} by one sample before joining the two"
        yield Change(capture.updated(R=moved), fault)

    # One radio of several may be at fault.
    mended = {"have I and Q swapped or one negated": conjugate}
    mended |= {f"are a sample {side}": samples.roll(shift, -1) for side, shift in (("early", 1), ("late", -1))}
    for what, other in mended.items():
        both = (regression(capture.updated(R=each)).R.mT.to(refit.samples) for each in (samples, other))
        before, after = (abs2(refit.outside(each)).sum((0, 1)) for each in both)
        if (wrong := before > 2 * after).any():
            fault = f"the samples of {listed(ports(capture, wrong), 'antenna')} {what}: mend those rows of R"
            yield Change(
                capture.updated(R=other.movedim(1, -1).where(wrong, samples.movedim(1, -1)).movedim(-1, 1)), fault, 2
            )
