"""The prior for a known site: a device is silent, or its channel is from the site's mixture of Gaussians."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.operations.denoising import Known
from unfolded_mm.operations.mixture import mixture_posterior
from unfolded_mm.operations.posterior import SURE
from unfolded_mm.system.planes import to_complex, to_planes
from unfolded_mm.system.site import Site

# While devices still interfere, a channel's component cannot be told, and a wrong guess slows the rest.
_FIRST_MIXED_LAYER = 7
# The components that are weighed in full. Many devices take fewer, which is faster and settles sooner.
_LIKELIEST = {False: 16, True: 4}


@dataclass(frozen=True, eq=False)
class SitePrior:
    """On the eigenvectors of the site's pooled covariance. It is ``overloaded`` with more devices than symbols."""

    site: Site
    log_odds: float
    overloaded: bool = True
    layers = math.inf

    def restrict(self, devices: Tensor) -> None:
        """It keeps nothing from layer to layer."""

    def shrinkage(self, known: Known, u: Tensor, noise: Tensor) -> Shrinkage:
        site = self.site.pooled if self.overloaded and known.layer < _FIRST_MIXED_LAYER else self.site
        noise = noise.expand_as(u[:, :1])[:, 0]
        likeliest = _LIKELIEST[self.overloaded]
        active = mixture_posterior(site, to_complex(u), noise, known.snr[:, 0], known.pooling, likeliest)
        llr = active.evidence[:, None] + self.log_odds
        belief = torch.sigmoid(llr.clamp(-SURE, SURE))
        return Shrinkage(
            belief * active.gain[:, None], llr, belief * active.slope[:, None], belief * to_planes(active.mean)
        )
