"""TensorBoard output of a training run."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from matplotlib.figure import Figure
from torch.utils.tensorboard.summary import hparams

from unfolded_mm.training.events import Events
from unfolded_mm.training.module import UnfoldedModule
from unfolded_mm.training.stop import Stop

_LOSS_EVERY = 10
_COLUMNS = 4


class TrainingBoard(Callback):
    """Writes a TensorBoard run for the network, ``mm`` and any site. They share their tags, and so their charts.

    Args:
        resumed_step: earlier events after this step are dropped, because those steps are about to be taken again.
        stop: takes a failure to write.
    """

    def __init__(
        self, folder: Path, settings: dict[str, Any], resumed_step: int = -1, stop: Stop | None = None
    ) -> None:
        self._folder, self._settings, self._resumed_step = folder, settings, resumed_step
        self._deferring = stop.deferring if stop else nullcontext
        self._writers: dict[str, Events] = {}
        self._losses: list[float] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        assert isinstance(pl_module, UnfoldedModule)
        if self._writers or not trainer.is_global_zero:
            return
        name = pl_module.network.architecture.name
        self._writers = {
            run: Events(self._folder / run) for run in (name, "mm", *["site"] * (pl_module.site is not None))
        }
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in self._settings.items()}
        for summary in hparams(plain, {f"1_validation/{metric}": 0 for metric in ("nmse_db", "fnr", "fpr")}):
            self._writers[name].add(summary, 0)
        with self._deferring():
            for writer in self._writers.values():
                writer.take_over(self._resumed_step)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        assert isinstance(pl_module, UnfoldedModule)
        if not trainer.is_global_zero:
            return
        self._losses.append(float(outputs["loss"]))
        if trainer.global_step % _LOSS_EVERY == 0:
            writer = self._writers[pl_module.network.architecture.name]
            writer.add_scalar("2_training/loss", sum(self._losses) / len(self._losses), trainer.global_step)
            writer.add_scalar(
                "2_training/learning_rate", pl_module.optimiser.rate(trainer.global_step), trainer.global_step
            )
            self._losses.clear()
            self._flush()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, UnfoldedModule)
        if not trainer.is_global_zero:
            return
        step, network = trainer.global_step, pl_module.network
        for name, metrics in pl_module.validation.items():
            for metric, value in metrics.items():
                self._writers[name].add_scalar(f"1_validation/{metric}", value, step)
            # TensorBoard orders its cards by name, and this is the one to open on.
            self._writers[name].add_scalar("0_nmse_db/validation", metrics["nmse_db"], step)
        writer = self._writers[network.architecture.name]
        values = {name: base.expand(network.schedule.rows).tolist() for name, base in network.schedule.base.items()}
        writer.add_figure("3_learned_values/by_layer", _by_layer(values), step)
        for name, per_layer in values.items():
            for layer, value in enumerate(per_layer, start=1):
                writer.add_scalar(f"4_{name}/layer_{layer:02}", value, step)
        self._flush()

    def _flush(self) -> None:
        with self._deferring():
            for writer in self._writers.values():
                writer.flush()


def _by_layer(values: Mapping[str, Sequence[float]]) -> Figure:
    """Each learned parameter against the layer."""
    rows = math.ceil(len(values) / _COLUMNS)
    figure = Figure(figsize=(3.3 * _COLUMNS, 2.7 * rows), layout="constrained")
    for position, (name, per_layer) in enumerate(values.items(), start=1):
        axes = figure.add_subplot(rows, _COLUMNS, position, title=name, xlabel="layer")
        axes.plot(range(1, len(per_layer) + 1), per_layer, marker="o", markersize=3)
        axes.locator_params("x", integer=True)
        axes.grid(alpha=0.3)
    return figure
