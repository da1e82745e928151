"""The prior of ``unfolded_plus``. It takes its weights from u, which the step makes a channel in Gaussian noise."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.operations.denoising import Denoising, Known
from unfolded_mm.operations.posterior import Judgement, posterior


@dataclass(frozen=True, eq=False)
class PosteriorPrior:
    """One layer of ``denoising``. x is the posterior mean, lambda g u."""

    denoising: Denoising
    known: Known

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        return shrinkage_of(self.judge(y, u, noise))

    def judge(self, y: Tensor, u: Tensor, noise: Tensor | None) -> Judgement:
        assert noise is not None, "the step measures the noise"
        return self.denoising(self.known, y, u, noise)


def shrinkage_of(judgement: Judgement) -> Shrinkage:
    gain, slope = posterior(judgement)
    return Shrinkage(gain, judgement.llr, slope)
