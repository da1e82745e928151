"""Did training help? The written model, its starting point and ``mm``, on frames that played no part in the run."""

import statistics
from collections.abc import Iterable, Mapping

import torch
from scipy.special import stdtrit

from unfolded_mm.estimators.base import Estimator
from unfolded_mm.estimators.score import Score, score
from unfolded_mm.system.capture import Capture

HEADER = ("held-out frames", "NMSE dB", "this model gains, dB", "FNR", "FPR", "redone")


@torch.no_grad()
def compared(estimators: Mapping[str, Estimator], captures: Iterable[Capture]) -> list[list[str]]:
    """Rows under ``HEADER``, with the gain of the first estimator over each other one.

    NMSE is the mean in dB over the captures, each of another operating point. All estimators see the same frames,
    so the 95% interval of a gain is that of a mean of paired differences.
    """
    scores: dict[str, list[Score]] = {name: [] for name in estimators}
    for capture in captures:
        for name, estimator in estimators.items():
            scores[name].append(score(estimator(capture.without_truth()), capture))
    errors = {name: [db for each in own if (db := each.nmse_db) is not None] for name, own in scores.items()}
    first, rows = next(iter(errors.values())), []
    for name, own in errors.items():
        total = sum(scores[name], Score())
        gain = "" if own is first else _interval([theirs - ours for theirs, ours in zip(own, first, strict=True)])
        rates = (f"{rate or 0:.4f}" for rate in (total.fnr, total.fpr))
        rows.append([name, f"{statistics.mean(own):.2f}" if own else "n/a", gain, *rates, str(total.redone)])
    return rows


def _interval(gains: list[float]) -> str:
    if len(gains) < 2:
        return "n/a"
    half = stdtrit(len(gains) - 1, 0.975) * statistics.stdev(gains) / len(gains) ** 0.5
    return f"{statistics.mean(gains):+.2f} +- {half:.2f}"
