"""Ending a training run early, at the end of a step and on all ranks together."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from unfolded_mm.errors import InputError
from unfolded_mm.io.signals import handle


class Stopped(Exception):
    """Leaves ``Trainer.fit``. Lightning would end the process on a KeyboardInterrupt."""


class Stop(Callback):
    """Raises ``Stopped`` after a step during which any rank got a signal or failed to write.

    Attributes:
        signal: the signal's number, or 0.
        failure: the first failure to write.
    """

    def __init__(self) -> None:
        self.signal = 0
        self.failure: InputError | None = None

    def on_signal(self, number: int, frame: object) -> None:
        self.signal = number

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """Keep an error for later. Rank 0 alone writes, and if it left at once the others would crash."""
        try:
            yield
        except InputError as error:
            self.failure = self.failure or error

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has just put in its own handler of SIGTERM, which exits with 0 and saves nothing.
        handle(self.on_signal)

    on_validation_start = on_train_start

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *outputs: Any, **named: Any) -> None:
        own = torch.tensor(self.signal or (signal.SIGTERM if self.failure else 0), device=pl_module.device)
        if number := int(trainer.strategy.reduce(own, reduce_op="max")):
            self.signal = number
            raise Stopped
