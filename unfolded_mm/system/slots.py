"""The domain in which estimators compare their prediction with the data, and the map to it from the ADCs' samples.

For narrowband the slots are the samples. For OFDM they are the subcarriers of each symbol, with the guard bands left
out. Message passing takes the slots to be uncorrelated, so if the pilots correlate them, as pilots that repeat across
subcarriers do, each block's slots are rotated to the eigenvectors of the expected signal.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.limits import check_bytes
from unfolded_mm.system.modes import Modes
from unfolded_mm.system.planes import abs2, to_complex, to_planes

# Slots count as uncorrelated while each one's squared correlations with the others sum to less than this, and as
# equally loaded while their powers have less than this variance.
_CORRELATED, _UNEVEN = 0.3, 0.1


class Samples:
    """The slots of narrowband.

    Attributes:
        crest: the signal's expected power at each sample of a symbol over its mean, [F or 1, S], if that varies.
    """

    crest: Tensor | None = None

    def from_samples(self, planes: Tensor) -> Tensor:
        """[F, 2, samples, M] to [F, 2, slots, M]."""
        return planes

    def to_samples(self, planes: Tensor) -> Tensor:
        """The adjoint, which keeps the energy."""
        return planes

    def sample_variance(self, variance: Tensor) -> Tensor:
        """That of the samples, [F, 1, samples or 1, .], from that of the slots, [F, 1, slots or 1, .]."""
        return variance

    def slot_variance(self, variance: Tensor) -> Tensor:
        """That of the slots, from a ``pooled`` one of the samples."""
        return variance

    def pooled(self, values: Tensor) -> Tensor:
        """The mean of ``values`` [F, C, samples, .] over C, and over the samples that are alike."""
        return values.mean((1, 2), keepdim=True)


@dataclass(frozen=True, eq=False)
class Slots(Samples):
    """The slots of OFDM.

    Attributes:
        basis: the rotation of each symbol and block, complex [F or 1, T, B, W, W], or None if there is none.
        loads: the signal's expected power in each slot of a symbol, [F or 1, B W], or None if all are alike.
        lags: what each antenna's own delay does to each subcarrier, complex [P, M], if they have any.
    """

    modes: Modes
    lags: Tensor | None
    loads: Tensor | None = None
    basis: Tensor | None = None

    @classmethod
    def of(
        cls, modes: Modes, pilots: Tensor, shapes: Tensor, gains: Tensor, lags: Tensor | None
    ) -> tuple["Slots", Tensor | None]:
        """The slots and the ``shares`` of a ``WidebandOperator``, for ``gains`` [F or 1, N]."""
        responses, by_symbol = modes.responses.to(pilots), pilots.permute(0, 3, 1, 2, 4)
        size = 4 * by_symbol.shape[:4].numel() * by_symbol.shape[3] * pilots.element_size()
        check_bytes("the pilots' covariance over subcarriers", size, "use fewer symbols or subcarriers")
        # The pattern is the pilots' own, however few devices hold most of the power.
        sizes = abs2(pilots).mean((1, 2, 3), keepdim=True)
        unit = by_symbol * ((sizes > 0) & (gains > 0).any(0)) / sizes.clamp_min(1e-30).sqrt()
        covariance = (unit @ unit.mH) * (responses @ responses.mH)
        loads = covariance.diagonal(dim1=-2, dim2=-1).real
        correlated = abs2(covariance).sum() > (1 + _CORRELATED) * loads.square().sum()
        loads = loads.mean(1).flatten(1)
        # Which devices are active decides the loads too, if each sends on only some of the subcarriers.
        apart = abs2(shapes).sum(4).eq(0).all(3) & sizes[:, 0, 0].gt(0)
        if not (correlated or _uneven(modes.from_blocks(loads, 1)) or apart.any()):
            return cls(modes, lags), None
        if not correlated:
            return cls(modes, lags, loads), abs2(shapes) * abs2(pilots).sum(3).mT[..., None]
        powers, basis = torch.linalg.eigh(covariance.to(torch.complex128))
        loads, basis = powers.relu().mean(1).flatten(1).to(loads), basis.to(pilots)
        rotated = (
            abs2(rotation.mH[:, :, None] @ (symbol.mT[..., None] * shapes))
            for rotation, symbol in zip(basis.unbind(1), by_symbol.unbind(1), strict=True)
        )
        return cls(modes, lags, loads, basis), sum(rotated, torch.zeros_like(shapes.real))

    @cached_property
    def crest(self) -> Tensor | None:  # type: ignore[override]
        if self.loads is None or (self.basis is None and not self.modes.band.frequency_domain):
            return None
        powers = (self._spreading @ self.loads[..., None])[..., 0]
        return powers / powers.mean(1, keepdim=True) if _uneven(powers) else None

    def sample_variance(self, variance: Tensor) -> Tensor:
        if self.crest is None:
            return variance.mean(2, keepdim=True) * (len(self.modes.places) / self.modes.band.size)
        return self._through(self._spreading, variance)

    def slot_variance(self, variance: Tensor) -> Tensor:
        return variance if self.crest is None else self._through(self._spreading.mT, variance)

    def pooled(self, values: Tensor) -> Tensor:
        if self.crest is None:
            return super().pooled(values)
        by_symbol = values.unflatten(2, (-1, self.modes.band.size))
        return by_symbol.mean((1, 2))[:, None].repeat(1, 1, by_symbol.shape[2], 1)

    def from_samples(self, planes: Tensor) -> Tensor:
        modes = self.modes
        subcarriers = modes.band.to_subcarriers(to_complex(planes).unflatten(1, (-1, modes.band.size)), 2)
        subcarriers = subcarriers if self.lags is None else subcarriers * self.lags.conj()
        places = modes.to_blocks(subcarriers, 2).unflatten(2, modes.responses.shape[:2])
        return to_planes(self.rotated(places).flatten(1, 3))

    def to_samples(self, planes: Tensor) -> Tensor:
        modes = self.modes
        places = self.rotated_back(to_complex(planes).unflatten(1, (-1, *modes.responses.shape[:2])))
        subcarriers = modes.from_blocks(places.flatten(2, 3), 2)
        subcarriers = subcarriers if self.lags is None else subcarriers * self.lags
        return to_planes(modes.band.to_samples(subcarriers, 2).flatten(1, 2))

    def rotated(self, places: Tensor) -> Tensor:
        """Complex [F, T, B, W, G] from the places to the slots."""
        return places if self.basis is None else self.basis.mH @ places

    def rotated_back(self, slots: Tensor) -> Tensor:
        return slots if self.basis is None else self.basis @ slots

    @cached_property
    def _spreading(self) -> Tensor:
        """The share of each slot's energy at each sample of a symbol, [F or 1, S, B W]."""
        assert self.loads is not None
        size = 8 * self.loads.numel() * self.modes.band.size * self.loads.element_size()
        check_bytes("pilots that repeat across subcarriers, or leave some empty,", size, "use fewer subcarriers")
        places = torch.eye(self.loads.shape[1], dtype=self.loads.dtype.to_complex(), device=self.loads.device)
        places = places.unflatten(0, self.modes.responses.shape[:2])[None]
        symbols = [places] if self.basis is None else (rotation @ places for rotation in self.basis.unbind(1))
        samples = (self.modes.band.to_samples(self.modes.from_blocks(part.flatten(1, 2), 1), 1) for part in symbols)
        return sum(map(abs2, samples), self.loads.new_zeros(())) / (1 if self.basis is None else self.basis.shape[1])

    def _through(self, matrix: Tensor, values: Tensor) -> Tensor:
        """``matrix`` times each symbol's part of ``values`` [F, 1, ., .]."""
        return (matrix[:, None] @ values[:, 0].unflatten(1, (-1, matrix.shape[2]))).flatten(1, 2)[:, None]


def _uneven(powers: Tensor) -> bool:
    return bool(powers.square().mean() > (1 + _UNEVEN) * powers.mean().square())
