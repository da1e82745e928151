"""Did training help? A model, its starting point and ``mm``, on frames that played no part in the run."""

import statistics
from collections.abc import Iterable, Mapping

import torch
from scipy.special import stdtrit
from scipy.stats import sem
from torch import nn

from unfolded_mm.estimators.base import all_built_in
from unfolded_mm.estimators.contract import checked
from unfolded_mm.estimators.held_out import log_likelihood
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.score import Score, score
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.system.capture import Capture
from unfolded_mm.tables import table
from unfolded_mm.training.loss import Loss, loss_of, posed
from unfolded_mm.training.same_grid import same_grid

# Each measure of the error: its column, its unit, and the digits that it is shown with.
_MEASURES = {"nmse_db": ("NMSE", "dB", 2), "hidden_nll": ("hidden symbols' NLL", "nats", 4)}


def references(model: nn.Module) -> dict[str, MM]:
    """Classic ``mm``, and for an unfolded stack also ``mm`` on its grid."""
    fair = same_grid(model.architecture) if isinstance(model, UnfoldedMM) else {}
    return {name: MM(**settings) for name, settings in {"mm": {}, **fair}.items()}


class Tally:
    """One estimator's results on some batches.

    Attributes:
        measure: ``nmse_db``, or with no true channels ``hidden_nll``, the negative log-likelihood of a hidden sample.
        errors: that measure for each batch. NMSE is averaged in dB, or the hardest point would decide it.
        total: the ``Score`` of all batches.
    """

    @torch.no_grad()
    def __init__(
        self,
        estimator: nn.Module,
        batches: Iterable[Capture],
        loss: Loss | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.errors: list[float] = []
        self._losses: list[float] = []
        self.total = Score()
        for index, batch in enumerate(batches):
            given, target = posed(estimator, batch.to(device), loss, index)
            estimate = estimator(given)
            if not all_built_in(estimator):
                checked(estimate, given, estimator)
            self._losses.append(float(loss_of(estimate, target, loss).nan_to_num(1e3)))
            self.total += (scored := Score() if target.s is None else score(estimate, target))
            self.measure = "hidden_nll" if target.H is None else "nmse_db"
            if target.H is None and loss is None:
                self.errors.append(-float(log_likelihood(estimate, target).mean()))
            elif scored.nmse_db is not None:
                self.errors.append(scored.nmse_db)

    def metrics(self, with_loss: bool = True) -> dict[str, float]:
        """Those that the ground truth allows."""
        error, loss = _mean(self.errors), _mean(self._losses) if with_loss else None
        metrics = {"loss": loss, self.measure: error, "fnr": self.total.fnr, "fpr": self.total.fpr}
        return {name: value for name, value in metrics.items() if value is not None}


class Comparison:
    """The closing table of a run, which ``print`` shows.

    All estimators see the same frames, so the 95% interval of a gain is that of a mean of paired differences.

    Attributes:
        metrics: for each row, those of ``nmse_db`` or ``hidden_nll``, ``fnr`` and ``fpr`` that could be measured.
        rows: the cells, with the gain of the first estimator over each other one.
    """

    def __init__(self, estimators: Mapping[str, nn.Module], batches: list[Capture]) -> None:
        tallies = {name: Tally(estimator, batches) for name, estimator in estimators.items()}
        self.metrics = {name: tally.metrics(with_loss=False) for name, tally in tallies.items()}
        first = next(iter(tallies.values()))
        self._column, self._unit, digits = _MEASURES[first.measure]
        self.rows = []
        for name, tally in tallies.items():
            gains = [theirs - ours for theirs, ours in zip(tally.errors, first.errors, strict=True)]
            gain = "" if tally is first else _interval(gains, digits)
            rates = (_cell(rate, 4) for rate in (tally.total.fnr, tally.total.fpr))
            self.rows.append([name, _cell(_mean(tally.errors), digits), gain, *rates, str(tally.total.redone)])

    def __repr__(self) -> str:
        errors = f"{self._column} {self._unit}", f"this model gains, {self._unit}"
        note = f"The {self._column} is the mean over batches. A gain within its 95% interval may be chance."
        return f"{table(('held-out frames', *errors, 'FNR', 'FPR', 'redone'), self.rows)}\n{note}"


def _mean(values: list[float]) -> float | None:
    return statistics.fmean(values) if values else None


def _cell(value: float | None, digits: int) -> str:
    return "n/a" if value is None else f"{value:.{digits}f}"


def _interval(gains: list[float], digits: int) -> str:
    if len(gains) < 2:
        return "n/a"
    half = stdtrit(len(gains) - 1, 0.975) * sem(gains)
    return f"{statistics.mean(gains):+.{digits}f} +- {half:.{digits}f}"
