"""Miss against false-alarm rates, from histograms of the log ratio. Their size does not grow with the frames."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

_BINS_PER_UNIT = 100  # of asinh(llr)


@dataclass
class Roc:
    """Counts of active and of silent devices, by bin."""

    active: Counter[int] = field(default_factory=Counter)
    silent: Counter[int] = field(default_factory=Counter)

    def add(self, llr: Tensor, truth: Tensor) -> None:
        bins = (llr.asinh() * _BINS_PER_UNIT).ceil().long()
        self.active.update(bins[truth].tolist())
        self.silent.update(bins[~truth].tolist())

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """False-alarm and miss rates as the threshold falls past each bin, from (0, 1) to (1, 0)."""
        bins = sorted(self.active.keys() | self.silent.keys(), reverse=True)
        alarms, hits = (np.cumsum([0, *(counts[b] for b in bins)]) for counts in (self.silent, self.active))
        return alarms / max(alarms[-1], 1), 1 - hits / max(hits[-1], 1)

    def fnr_at(self, fpr: float) -> float | None:
        """The miss rate at a false-alarm rate below 1. Within a bin the threshold is taken as randomised."""
        if not self.active or not self.silent:
            return None
        # Of equal false-alarm rates, this takes the last, which has the fewest misses.
        return float(np.interp(fpr, *self.curve()))
