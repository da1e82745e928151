"""A receiver that changes in the middle of the pilot: its gain steps, or its channels slip to the next antenna."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.checking.causes.phrases import listed
from unfolded_mm.checking.change import Change
from unfolded_mm.checking.refit import Refit
from unfolded_mm.system.planes import abs2, identity

# The search holds matrices of this size squared.
_MOST_ROWS = 2048


def changes(refit: Refit) -> Iterator[Change]:
    """Before and after the step, what the devices leave must cancel. That is tried for every symbol at once."""
    capture, symbols = refit.capture, refit.capture.pilot_length
    if symbols < 2 or refit.flat.pilot_length > _MOST_ROWS:
        return
    for shift in (0, 1, -1):
        # With Q the projection off the devices, |Q (Z before + c Z after)|^2 = a + 2 Re(c b) + |c|^2 d.
        early, late = refit.samples, refit.samples.roll(shift, 2)
        a, b, d = (_products(refit, *pair) for pair in ((early, early), (early, late), (late, late)))
        a, d = a.diagonal(dim1=1, dim2=2), (d[:, -1:, -1] - d[:, -1] - d[..., -1] + d.diagonal(dim1=1, dim2=2))
        b = b[..., -1] - b.diagonal(dim1=1, dim2=2)
        a, b, d = a.real[:, :-1], b[:, :-1], d.real[:, :-1]
        left, place = (2 * ((a * d).sqrt() - b.abs())).nan_to_num(torch.inf).min(1, keepdim=True)
        factor = (-b.sgn().conj() * (a / d).sqrt()).gather(1, place)
        if not (found := 2 * left[:, 0] < abs2(refit.residual).sum((1, 2))).any():
            continue
        after = (torch.arange(symbols, device=place.device) > place) & found[:, None]
        samples = capture.R.view(*capture.R.shape[:3], -1)
        samples = (samples.roll(shift, 1) * factor.to(samples)[..., None, None]).where(after[:, None, :, None], samples)
        step, symbol = 1 / factor[found][0, 0], place[found][0, 0] + 1
        what = f"R's gain steps by {20 * step.abs().log10():+.1f} dB and {step.angle().rad2deg():+.0f} degrees"
        what = "R's channels slip by one antenna" if shift else what
        remedy = (
            "look for a dropped word in the interleaved samples" if shift else "hold the gain control during the pilot"
        )
        where = "" if capture.numbers is None else f", as in {listed(capture.numbers[found])}"
        yield Change(capture.updated(R=samples.view_as(capture.R)), f"{what} at symbol {symbol}{where}: {remedy}", 2)


def _products(refit: Refit, first: Tensor, second: Tensor) -> Tensor:
    """[F, s, t]: the inner product of Q ``first`` up to symbol s with Q ``second`` up to symbol t."""
    projection = refit.outside(identity(first.shape[1], first))
    symbols = refit.capture.pilot_length
    products = (projection * (first.conj() @ second.mT)).unflatten(2, (symbols, -1)).unflatten(1, (symbols, -1))
    return products.sum((2, 4)).cumsum(1).cumsum(2)
