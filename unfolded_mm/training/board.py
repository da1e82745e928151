"""TensorBoard output of a training run."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard.summary import hparams

from unfolded_mm.training.data import snr_db
from unfolded_mm.training.events import Events
from unfolded_mm.training.module import TrainingModule
from unfolded_mm.training.stop import Stop

_LOSS_EVERY = 10
_COLUMNS = 4


class TrainingBoard(Callback):
    """Writes a TensorBoard run for the network and for each reference. They share their tags, and so their charts.

    Args:
        resumed_step: earlier events after this step are dropped, because those steps are about to be taken again.
        stop: takes a failure to write.
    """

    def __init__(self, folder: Path, module: TrainingModule, resumed_step: int, stop: Stop) -> None:
        self._folder, self._module, self._resumed_step, self._stop = folder, module, resumed_step, stop
        self._writers: dict[str, Events] = {}
        self._losses: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *unused: Any, **named: Any) -> None:
        self._losses.append(float(outputs["loss"]))
        if trainer.is_global_zero and (step := trainer.global_step) % _LOSS_EVERY == 0:
            with self._writer(self._module.name) as writer:
                writer.add_scalar("2_training/loss", sum(self._losses) / len(self._losses), step)
                writer.add_scalar("2_training/learning_rate", self._module.optimiser.rate(step), step)
            self._losses.clear()

    @torch.no_grad()
    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        step, module = trainer.global_step, self._module
        for name, metrics in module.validation.items():
            with self._writer(name) as writer:
                for metric, value in metrics.items():
                    writer.add_scalar(f"1_validation/{metric}", value, step)
                    if metric in ("nmse_db", "hidden_nll"):  # TensorBoard orders its cards by name, and opens on this
                        writer.add_scalar(f"0_{metric}/validation", value, step)
        with self._writer(module.name) as writer:
            shown = module.settings | {f"optimiser.{key}": value for key, value in vars(module.optimiser).items()}
            plain = {key: value if isinstance(value, int | float) else str(value) for key, value in shown.items()}
            for summary in hparams(plain, {f"1_validation/{metric}": 0 for metric in module.validation[module.name]}):
                writer.add(summary, 0)
            if callable(layer_values := getattr(module.network, "layer_values", None)):
                batches = sorted(module.frames.validation, key=snr_db)
                point = batches[len(batches) // 2][0].without_truth().to(module.device)
                values = layer_values(point)
                title = (
                    f"A device of mean gain in {point}, SNR {snr_db(point):.1f} dB, activity {point.activity_ratio:.2g}"
                )
                writer.add_figure("3_learned_values/by_layer", _by_layer(values, title), step)
                for name, per_layer in values.items():
                    for layer, value in enumerate(per_layer.tolist(), start=1):
                        writer.add_scalar(f"4_{name}/layer_{layer:02}", value, step)

    @contextmanager
    def _writer(self, name: str) -> Iterator[Events]:
        with self._stop.deferring():
            if name not in self._writers:
                self._writers[name] = Events(self._folder / name)
                self._writers[name].take_over(self._resumed_step)
        yield self._writers[name]
        with self._stop.deferring():
            self._writers[name].flush()


def _by_layer(values: Mapping[str, Tensor], title: str) -> Figure:
    """What each layer uses, against the layer."""
    rows = math.ceil(len(values) / _COLUMNS)
    figure = Figure(figsize=(3.3 * _COLUMNS, 2.7 * rows), layout="constrained")
    figure.suptitle(title)
    for position, (name, per_layer) in enumerate(values.items(), start=1):
        axes = figure.add_subplot(rows, _COLUMNS, position, title=name, xlabel="layer")
        axes.plot(range(1, len(per_layer) + 1), per_layer.tolist(), marker="o", markersize=3)
        axes.locator_params("x", integer=True)
        axes.grid(alpha=0.3)
    return figure
