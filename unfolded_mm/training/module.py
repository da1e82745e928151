"""The LightningModule that trains an unfolded stack."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from unfolded_mm.errors import check_flag, check_integer, check_number
from unfolded_mm.estimators.base import Estimator, pilots_of
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.score import Score, score
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.simulation.ranges import SPANS
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.site import Site
from unfolded_mm.training.loss import result_loss, stack_loss


@dataclass(frozen=True, kw_only=True)
class Optimiser:
    """Adam, with a linear warm-up and a cosine decay that reaches zero at ``decay_steps``.

    Attributes:
        early: the weight of the middle layers in the loss. A model trained with any stops on frames that have settled.
        keep: the share of the starting weights in the result of a fine-tuning, which then forgets less.
        only_if_better: a fine-tuning that ends worse on the validation frames than it began keeps its starting weights.
    """

    learning_rate: float = 3e-3
    warmup_steps: int = 50
    decay_steps: int = 1000
    clip_norm: float = 3.0
    early: float = 0.0
    keep: float = 0.0
    only_if_better: bool = False

    def __post_init__(self) -> None:
        check_number("optimiser.learning_rate", self.learning_rate, 0, 1)
        check_integer("optimiser.warmup_steps", self.warmup_steps, 0)
        check_integer("optimiser.decay_steps", self.decay_steps, 0)
        check_number("optimiser.clip_norm", self.clip_norm, 1e-6)
        check_number("optimiser.early", self.early, 0, 100)
        check_number("optimiser.keep", self.keep, 0, 1)
        check_flag("optimiser.only_if_better", self.only_if_better)

    def rate(self, step: int) -> float:
        warmup = min(1.0, (step + 1) / (min(self.warmup_steps, self.decay_steps // 10) + 1))
        return self.learning_rate * warmup * (1 + math.cos(math.pi * min(step / max(self.decay_steps, 1), 1))) / 2


class Tally:
    """Validation results over operating points. NMSE is averaged in dB, or the hardest point would decide it."""

    def __init__(self) -> None:
        self._losses: list[float] = []
        self._scores: list[Score] = []

    def add(self, estimator: Estimator, capture: Capture) -> None:
        estimate = estimator(capture)
        self._losses.append(float(result_loss(estimate, capture).nan_to_num(1e3)))
        self._scores.append(score(estimate, capture))

    def metrics(self) -> dict[str, float]:
        total = sum(self._scores, Score())
        nmse_db = [value for point in self._scores if (value := point.nmse_db) is not None]
        return {
            "loss": sum(self._losses) / max(len(self._losses), 1),
            "nmse_db": sum(nmse_db) / max(len(nmse_db), 1),
            "fnr": total.fnr or 0.0,
            "fpr": total.fpr or 0.0,
        }


class UnfoldedModule(LightningModule):
    """Trains ``network``, and validates it beside classic ``mm`` on the same frames.

    Args:
        settings: what a resumed run must share with this one, as plain containers. It goes into checkpoints.
        site: is validated too, as the network's prior.

    Attributes:
        validation: the latest validation metrics, by estimator name.
    """

    def __init__(
        self, network: UnfoldedMM, optimiser: Optimiser, settings: dict[str, Any], site: Site | None = None
    ) -> None:
        super().__init__()
        self.network, self.optimiser, self.settings = network, optimiser, settings
        self.validation: dict[str, dict[str, float]] = {}
        self._learned, self._classic = Tally(), Tally()
        self.site, self._on_site = site, Tally()

    def training_step(self, batch: Capture, batch_idx: int) -> Tensor:
        # The denoiser is what is trained, and it works on a lattice.
        batch = Standard.of(batch).capture if batch.on_lattice else batch.updated(geometry=None, panel_gains=None)
        iterates = list(self.network.iterates(self.network.problem(batch, pilots_of(batch))))
        return stack_loss(iterates, batch, self.network.architecture.prune, self.optimiser.early)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        return torch.optim.Adam(parameters, self.optimiser.learning_rate, betas=(0.9, 0.99), foreach=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The rate is a function of the step, so there is no scheduler state to restore.
        optimizer.param_groups[0]["lr"] = self.optimiser.rate(self.global_step)
        if not torch.nn.utils.clip_grad_norm_(self.network.parameters(), self.optimiser.clip_norm).isfinite():
            optimizer.zero_grad()  # the batch diverged: skip it

    def on_validation_epoch_start(self) -> None:
        self._learned = Tally()

    def validation_step(self, batch: Capture, batch_idx: int) -> None:
        self._learned.add(self.network, batch)
        if "mm" not in self.validation:
            self._classic.add(MM(), batch.updated(geometry=batch.geometry if batch.on_lattice else None))
            if self.site is not None:
                self._on_site.add(self.network, batch.updated(site=self.site))

    def on_validation_epoch_end(self) -> None:
        metrics = self._learned.metrics()
        self.validation = {self.network.architecture.name: metrics, "mm": self._classic.metrics()}
        self.validation |= {} if self.site is None else {"site": self._on_site.metrics()}
        # Every rank validates the same frames, so there is nothing to average.
        self.log("val_loss", metrics["loss"], logger=False, sync_dist=True, reduce_fx="max")
        self.log("val_nmse_db", metrics["nmse_db"], prog_bar=True, logger=False, sync_dist=True, reduce_fx="max")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["unfolded_mm"], checkpoint["training"] = self.settings, asdict(self.optimiser)
        # init_from may have decided a switch, and a channel file the span of antennas.
        checkpoint["architecture"] = asdict(self.network.architecture)
        ranges = self.trainer.datamodule.ranges  # type: ignore[attr-defined]
        checkpoint["spans"] = {name: list(getattr(ranges, name)) for name in SPANS}
