"""What is known of a site's channels: a mixture of zero-mean Gaussians over the antennas."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.system.planes import eigh

# The learned prior is trained on no shorter pilots than this.
_SHORT = 8


@dataclass(frozen=True, eq=False)
class Site:
    """Ahead of the antennas' gains, with a mean power of 1 per antenna.

    Attributes:
        covariances: E[h h^H] of each component, complex [C, M, M].
        weights: their probabilities, [C].
        short_only: whether it is kept for very short pilots alone, as with others the learned prior did better.
    """

    covariances: Tensor
    weights: Tensor
    short_only: bool = False

    @classmethod
    def of(cls, covariance: Tensor) -> "Site":
        return cls(covariance[None], covariance.real.new_ones(1))

    @property
    def antennas(self) -> int:
        return self.covariances.shape[1]

    @cached_property
    @torch.inference_mode(False)
    def covariance(self) -> Tensor:
        """That of all components together."""
        return (self.weights[:, None, None] * self.covariances).sum(0)

    @cached_property
    def pooled(self) -> "Site":
        """With ``covariance`` as its one component."""
        return self if len(self.weights) == 1 else Site.of(self.covariance)

    def serves(self, antennas: int, samples: int) -> bool:
        """Whether it is of use for so many ``antennas``, with so many ``samples`` each."""
        return antennas == self.antennas and (samples < _SHORT or not self.short_only)

    def behind(self, gains: Tensor) -> "Site":
        """As it is seen through the antennas' ``gains``."""
        return Site(self.covariances.to(gains) * (gains[:, None] * gains.conj()), self.weights.to(gains.real))

    def reordered(self, order: Tensor) -> "Site":
        return Site(self.covariances[:, (order := order.to(self.weights.device))][:, :, order], self.weights)

    @cached_property
    @torch.inference_mode(False)
    def eigen(self) -> tuple[Tensor, Tensor, Tensor]:
        """The eigenvectors V [M, M] of ``covariance``, and each component's values [C, M] and vectors in that basis."""
        basis = eigh(self.covariance.detach())[1]
        values, vectors = eigh(basis.mH @ self.covariances.detach() @ basis)
        return basis, values.relu(), vectors
