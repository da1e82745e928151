"""The MM update. Every MM estimator, classic or learned, is a stack of this one layer."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from unfolded_mm.errors import EstimationWarning


class _Fields(NamedTuple):
    gain: Tensor
    llr: Tensor
    slope: Tensor | None


class Shrinkage(_Fields):
    """What a prior makes of an iterate. It unpacks as ``gain, llr, slope``.

    Attributes:
        gain: the factor on each entry, [F, 1, K, G].
        llr: the activity log ratio, [F, 1, K, 1].
        slope: dx/du of each entry, if the gain itself depends on u.
        update: the new x, if the gain applies to u in another basis.
    """

    update: Tensor | None = None

    def __new__(
        cls, gain: Tensor, llr: Tensor, slope: Tensor | None = None, update: Tensor | None = None
    ) -> "Shrinkage":
        shrinkage = super().__new__(cls, gain, llr, slope)
        shrinkage.update = update
        return shrinkage

    def _replace(self, **changes: Any) -> "Shrinkage":
        return Shrinkage(**self._asdict() | {"update": self.update} | changes)


class DataTerm(Protocol):
    def descent(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The matched filter of the residual at ``y``, [F, 2, K, G], and its noise if that is not 1."""
        ...


class Prior(Protocol):
    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage: ...


class MMLayer(nn.Module):
    """Line 4 of Algorithm 1: the minimum of the surrogate built at y.

    With J diagonal, the paper's x = ((J - Omega_2) y + f) / (J + 2 Lambda_0 + 2 Lambda_1 W) is a gradient step on
    the likelihood and then a shrinkage by the prior:

        u = y + (f - Omega_2 y) / J
        x = u J / (J + 2 Lambda_0 + 2 Lambda_1 W)

    Args:
        compile: fuse the element-wise work with ``torch.compile``. If that fails, the layer warns and runs eagerly.
    """

    def __init__(self, compile: bool = False) -> None:
        super().__init__()
        self.compiled = compile

    def forward(self, y: Tensor, data: DataTerm, prior: Prior, step: Tensor) -> tuple[Tensor, Shrinkage]:
        """Update the planes ``y`` [F, 2, K, G] with ``step`` = 2 / J [F, 1, K, 1], in the units of ``Problem``."""
        descent, noise = data.descent(y)
        if self.compiled:
            try:
                return _compiled_update()(y, descent, noise, prior, step)
            except Exception as error:  # dynamo and inductor share no base class for their errors
                self.compiled = False
                message = f"torch.compile failed ({type(error).__name__}), so the layer runs eagerly"
                warnings.warn(message, EstimationWarning, stacklevel=2)
        return _update(y, descent, noise, prior, step)


def _update(y: Tensor, descent: Tensor, noise: Tensor | None, prior: Prior, step: Tensor) -> tuple[Tensor, Shrinkage]:
    u = torch.addcmul(y, step, descent)
    shrinkage = prior.shrinkage(y, u, step, noise)
    return u * shrinkage.gain if shrinkage.update is None else shrinkage.update, shrinkage


@cache
def _compiled_update() -> Callable[..., tuple[Tensor, Shrinkage]]:
    return torch.compile(_update, dynamic=True)
