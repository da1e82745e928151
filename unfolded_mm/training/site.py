"""What a training run learns of the site that its channel file is from."""

from collections.abc import Mapping

import torch
from torch import Tensor

from unfolded_mm.estimators.site_fit import fit_site
from unfolded_mm.simulation.bank import ChannelBank
from unfolded_mm.system.site import Site

_MOST_CHANNELS = 50_000


def site_of(splits: Mapping[str, ChannelBank], seed: int) -> Site:
    """From the training channels. With OFDM, subcarriers count as further channels."""
    generator = torch.Generator().manual_seed(seed % 2**32)

    def rows(split: str) -> Tensor:
        vectors = torch.atleast_3d(splits[split].vectors).mT.flatten(0, 1)
        return vectors[torch.randperm(len(vectors), generator=generator)[:_MOST_CHANNELS]]

    return fit_site(rows("train"), rows("validation"), generator)
