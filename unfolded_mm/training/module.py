"""The LightningModule that trains any estimator."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from unfolded_mm.errors import check_flag, check_integer, check_number
from unfolded_mm.estimators.base import pilots_of, running, title
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.weights import description
from unfolded_mm.simulation.ranges import SPANS
from unfolded_mm.simulation.seeds import generator
from unfolded_mm.training.comparison import Tally, references
from unfolded_mm.training.data import Frames
from unfolded_mm.training.loss import Loss, loss_of, posed, stack_loss


@dataclass(frozen=True, kw_only=True)
class Optimiser:
    """Adam, with a linear warm-up and a cosine decay that reaches zero at ``decay_steps``.

    Attributes:
        early: the weight of the middle layers in the loss. A model trained with any stops on frames that have settled.
        keep: the share of the starting weights in the result of a fine-tuning, which then forgets less.
        only_if_better: a fine-tuning that ends worse on the validation frames than it began keeps its starting weights.
    """

    learning_rate: float = 4e-3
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


@contextmanager
def seeded(*key: object) -> Iterator[np.random.Generator]:
    """For a user's layers, which draw their first weights and their dropout from torch's own generator."""
    rng = generator(*key)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**32)))
        yield rng


class TrainingModule(LightningModule):
    """Trains ``network``, and validates it beside classic ``mm`` on the same frames.

    Args:
        settings: what a resumed run must share with this one, as plain containers. It goes into checkpoints.

    Attributes:
        start: the network's state before the first step.
        site: of the training channels, for a stack that takes one. It is validated too, as the network's prior.
        validation: the latest validation metrics, by estimator name.
    """

    loss: Loss | None

    def __init__(
        self, network: nn.Module, frames: Frames, loss: Loss | None, optimiser: Optimiser, settings: dict[str, Any]
    ) -> None:
        super().__init__()
        self.network, self.frames, self.optimiser, self.settings = network, frames, optimiser, settings
        self.loss = loss
        self.name = title(network)
        if type(network) is UnfoldedMM:
            self.name = network.architecture.name if network.prior is None else type(network.prior).__name__
        self.site = frames.site() if isinstance(network, UnfoldedMM) and network.takes_site else None
        self.validation: dict[str, dict[str, float]] = {}
        # One batch shows a fault of the network or the loss before anything is written, and sizes any lazy layers.
        with seeded(frames.seed, "start"):
            Tally(network.eval().cpu(), frames.validation[:1], loss)
        self.start = {name: value.clone() for name, value in network.state_dict().items()}

    def train_dataloader(self) -> Iterable[int]:
        return count()  # each step draws its own batch

    def val_dataloader(self) -> Iterable[int]:
        return range(1)

    def training_step(self, batch: int) -> Tensor:
        network, key = self.network, ("train", self.global_rank, self.global_step)
        with seeded(self.frames.seed, "hidden", *key) as rng, running(network, self.device):
            frames = self.frames.batch(*key).to(self.device)
            if frames.s is None and self.loss is None:
                # A dropped device passes no gradient, so the likelihood alone could never win it back.
                with torch.no_grad():
                    frames = frames.updated(s=MM()(frames.updated(excerpt=True)).active)
            given, target = posed(network, frames, self.loss, rng)
            if type(network) is UnfoldedMM and self.loss is None:
                iterates = list(network.iterates(network.problem(given, pilots_of(given))))
                architecture = network.architecture
                loss = stack_loss(iterates, target, architecture.prune, self.optimiser.early, architecture.layers)
            else:
                loss = loss_of(network(given), target, self.loss)
        # If no trainable parameter has acted, this rank still owes the others a gradient.
        return loss if loss.requires_grad else loss + 0 * sum(each.real.sum() for each in self._trainable())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self._trainable(), self.optimiser.learning_rate, betas=(0.9, 0.99), foreach=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The rate is a function of the step, so there is no scheduler state to restore.
        optimizer.param_groups[0]["lr"] = self.optimiser.rate(self.global_step)
        if not 0 < torch.nn.utils.clip_grad_norm_(self._trainable(), self.optimiser.clip_norm) < math.inf:
            optimizer.zero_grad()  # the batch says nothing, or has diverged: skip it

    def validation_step(self, batch: int) -> None:
        batches = self.frames.validation
        if not self.validation:
            others = {name: Tally(each, batches, None, self.device) for name, each in references(self.network).items()}
            if self.site is not None:
                others["site"] = Tally(self.network, [b.updated(site=self.site) for b in batches], None, self.device)
            self.validation = {name: tally.metrics(self.loss is None) for name, tally in others.items()}
        self.validation[self.name] = metrics = Tally(self.network, batches, self.loss, self.device).metrics()
        shown = {f"val_{key}": metrics[key] for key in ("loss", "nmse_db") if key in metrics}
        # Every rank validates the same frames, so there is nothing to average.
        self.log_dict(shown, prog_bar=True, logger=False, batch_size=1, sync_dist=True, reduce_fx="max")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # init_from may have decided a switch, and a channel file the span of antennas.
        spans = {name: list(self.frames.ranges[name]) for name in SPANS}
        checkpoint |= description(self.network) | {"spans": spans, "start": self.start}
        checkpoint["unfolded_mm"], checkpoint["training"] = self.settings, asdict(self.optimiser)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.start = checkpoint.get("start", self.start)

    def _trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.network.parameters() if parameter.requires_grad]
