"""Narrowband symbols that are sampled off their centres, or that a long channel spreads, leak into the next."""

from collections.abc import Iterator

import torch

from unfolded_mm.checking.change import Change
from unfolded_mm.checking.refit import Refit
from unfolded_mm.system.planes import abs2


def changes(refit: Refit) -> Iterator[Change]:
    """Each device gets two more pilots: its own, a symbol early and late."""
    capture, own = refit.capture, refit.columns[..., : refit.shares.count_nonzero(1).max()]
    if capture.band is None and 0 < 3 * own.shape[2] <= refit.capacity:
        neighbours = torch.cat((own.roll(1, 1), own.roll(-1, 1)), dim=2)
        leaks = neighbours @ torch.linalg.pinv(refit.outside(neighbours), rtol=1e-3) @ refit.residual
        share = abs2(leaks).sum() / abs2(refit.samples).sum()
        fault = (
            f"each symbol in R leaks into its neighbours, at {10 * share.log10():.0f} "
            "dB of the signal (intersymbol interference), and H_hat is the main tap alone: sample at the symbols' "
            "centres, or equalise"
        )
        pilots = torch.cat([capture.D.roll(shift, -1) for shift in (0, 1, -1)], dim=-2)
        yield Change(capture.updated(D=pilots), fault, 2 * own.shape[2] * capture.antennas)
