"""The prior of ``unfolded_plus``. It takes its weights from u, which the step makes a channel in Gaussian noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.operations.denoising import Denoising, Known
from unfolded_mm.operations.posterior import SURE, Judgement

_PROVEN = 10.0


@dataclass(frozen=True, eq=False)
class PosteriorPrior:
    """One layer of ``denoising``. x is the posterior mean, lambda g u.

    Attributes:
        proven: the rows that are known to be active, bool [F, 1, K, 1]. They may look silent without a direct wave.
    """

    denoising: Denoising
    known: Known
    proven: Tensor | None = None

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        return shrinkage_of(self.judge(y, u, noise))

    def judge(self, y: Tensor, u: Tensor, noise: Tensor | None) -> Judgement:
        assert noise is not None, "the step measures the noise"
        judged = self.denoising(self.known, y, u, noise)
        if self.proven is None:
            return judged
        return judged._replace(llr=torch.where(self.proven, judged.llr.clamp_min(_PROVEN), judged.llr))


def shrinkage_of(judgement: Judgement) -> Shrinkage:
    """The gain lambda g of the posterior mean, and its slope dx/du."""
    logit, adapting, llr = judgement
    gain = torch.sigmoid(logit) * torch.sigmoid(llr.clamp_min(-SURE))
    return Shrinkage(gain, llr, torch.addcmul(gain, gain * adapting, 1 - gain).relu_())
