"""The covariance prior, with the exact steps that it was trained with."""

from functools import cache
from pathlib import Path

import safetensors.torch
import torch
from torch import nn

from unfolded_mm.estimators.priors.covariance import CovariancePrior
from unfolded_mm.estimators.steps.exact import ExactStep

# So many layers have parameters of their own, and a stated array gets so many.
LAYERS = 4


class CovarianceLayers(nn.Module):
    """One ``prior``, and three steps for it.

    Attributes:
        refining: the step of the layers that follow the denoiser's, on a line or lattice.
        alike: the same, where pilots or angles are much alike.
        alone: that of the layers which start from nothing, on any other array.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        self.prior = CovariancePrior(seed)
        self.refining, self.alike, self.alone = (ExactStep(LAYERS, damping) for damping in (0.9, 0.5, 0.9))


@cache
@torch.inference_mode(False)
def shipped_layers() -> CovarianceLayers:
    """Those of the shipped ``unfolded_plus``, which serve a stated array for any model that has none of its own."""
    tensors = safetensors.torch.load_file(Path(__file__).parents[2] / "weights" / "unfolded_plus.safetensors")
    with torch.device("cpu"):
        whole = nn.ModuleDict({"covariance": (layers := CovarianceLayers())})
    whole.load_state_dict(tensors, strict=False)
    return layers.requires_grad_(False)
