"""The prior for a known site: an active device's channel is from the site's mixture of Gaussians."""

from torch import Tensor, nn

from unfolded_mm.operations.grid import Grid
from unfolded_mm.operations.mixture import mixture_posterior
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.system.site import Site

# While devices still interfere, a channel's component cannot be told, and a wrong guess slows the rest.
_FIRST_MIXED_LAYER = 7
# The components that are weighed in full. Many devices take fewer, which is faster and settles sooner.
_LIKELIEST = {False: 16, True: 4}


class SitePrior(nn.Module):
    """Its basis is the eigenvectors of the site's pooled covariance.

    Args:
        overloaded: whether there are more devices than pilot symbols.
    """

    def __init__(self, site: Site, overloaded: bool) -> None:
        super().__init__()
        self.site, self.overloaded = site, overloaded

    def forward(
        self, u: Tensor, noise: Tensor, *, layer: int, basis: Grid, spectrum: Tensor, modes: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        site = self.site.pooled if self.overloaded and layer < _FIRST_MIXED_LAYER else self.site
        x, gain, llr = mixture_posterior(site, basis.analyse(u), spectrum, Pooling(modes), _LIKELIEST[self.overloaded])
        return basis.synthesise(x), llr[:, 0] / modes, gain
