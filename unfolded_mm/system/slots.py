"""The domain in which estimators compare their prediction with the data, and the map to it from the ADCs' samples.

For narrowband the slots are the samples. For OFDM they are the subcarriers of each symbol, with the guard bands left
out. Message passing takes the slots to be uncorrelated, so if the pilots correlate them, as pilots that repeat across
subcarriers do, each block's slots are turned to the eigenvectors of the expected signal.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.system.modes import Modes
from unfolded_mm.system.planes import abs2, to_complex, to_planes

# Slots count as uncorrelated while each one's squared correlations with the others sum to less than this, and as
# equally loaded while their powers have less than this variance.
_CORRELATED, _UNEVEN = 0.3, 0.1


class Samples:
    """The slots of narrowband.

    Attributes:
        fill: the slots' share of the samples.
    """

    fill = 1.0

    def from_samples(self, planes: Tensor) -> Tensor:
        """[F, 2, samples, M] to [F, 2, slots, M]."""
        return planes

    def to_samples(self, planes: Tensor) -> Tensor:
        """The adjoint, which keeps the energy."""
        return planes


@dataclass(frozen=True, eq=False)
class Slots(Samples):
    """The slots of OFDM.

    Attributes:
        basis: the turn of each symbol and block, complex [F or 1, T, B, W, W], or None if there is none.
    """

    modes: Modes
    basis: Tensor | None

    @classmethod
    def of(cls, modes: Modes, pilots: Tensor, shapes: Tensor, gains: Tensor) -> tuple["Slots", Tensor | None]:
        """The slots and the ``shares`` of a ``WidebandOperator``, for ``gains`` [F or 1, N]."""
        responses, by_symbol = modes.responses.to(pilots), pilots.permute(0, 3, 1, 2, 4)
        # The pattern is the pilots' own, however few devices hold most of the power.
        sizes = abs2(pilots).mean((1, 2, 3), keepdim=True)
        unit = by_symbol * ((sizes > 0) & (gains > 0).any(0)) / sizes.clamp_min(1e-30).sqrt()
        covariance = (unit @ unit.mH) * (responses @ responses.mH)
        loads = covariance.diagonal(dim1=-2, dim2=-1).real
        correlated = abs2(covariance).sum() > (1 + _CORRELATED) * loads.square().sum()
        loads = modes.from_blocks(loads.mean(1).flatten(1), 1)
        uneven = loads.square().mean() > (1 + _UNEVEN) * loads.mean().square()
        if pilots.is_meta or not (correlated or uneven):
            return cls(modes, None), None
        if not correlated:
            return cls(modes, None), abs2(shapes) * abs2(pilots).sum(3).mT[..., None]
        basis = torch.linalg.eigh(covariance.to(torch.complex128))[1].to(pilots)
        turned = (
            abs2(turn.mH[:, :, None] @ (symbol.mT[..., None] * shapes))
            for turn, symbol in zip(basis.unbind(1), by_symbol.unbind(1), strict=True)
        )
        return cls(modes, basis), sum(turned, torch.zeros_like(shapes.real))

    @property
    def fill(self) -> float:  # type: ignore[override]
        return len(self.modes.band.bins) / self.modes.band.size

    def places(self, planes: Tensor) -> Tensor:
        """Samples [F, 2, T S, M] at the places of the blocks, complex [F, T, B, W, M]."""
        modes = self.modes
        subcarriers = modes.band.to_subcarriers(to_complex(planes).unflatten(1, (-1, modes.band.size)), 2)
        return modes.to_blocks(subcarriers, 2).unflatten(2, modes.responses.shape[:2])

    def from_samples(self, planes: Tensor) -> Tensor:
        return to_planes(self.turned(self.places(planes)).flatten(1, 3))

    def to_samples(self, planes: Tensor) -> Tensor:
        modes = self.modes
        places = self.turned_back(to_complex(planes).unflatten(1, (-1, *modes.responses.shape[:2])))
        return to_planes(modes.band.to_samples(modes.from_blocks(places.flatten(2, 3), 2), 2).flatten(1, 2))

    def turned(self, places: Tensor) -> Tensor:
        """Complex [F, T, B, W, G] from the places to the slots."""
        return places if self.basis is None else self.basis.mH @ places

    def turned_back(self, slots: Tensor) -> Tensor:
        return slots if self.basis is None else self.basis @ slots
