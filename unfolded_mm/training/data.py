"""Training frames drawn on the fly, and a fixed validation set."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from unfolded_mm.errors import check_integer
from unfolded_mm.simulation.frames import simulate
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.simulation.seeds import generator
from unfolded_mm.system.capture import Capture

_MOST_FRAMES = 8
# An OFDM device takes about this many rows.
_MODES = 6


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How much is drawn.

    Attributes:
        entries: a step takes as many frames of one operating point as have about this many entries in H and R.
            Points with larger frames are drawn less often, in proportion, so that they do not take all the time.
        validation_points: the operating points in the validation set.
    """

    entries: int = 60_000
    validation_points: int = 24

    def __post_init__(self) -> None:
        check_integer("data.entries", self.entries, 1, 10**8)
        check_integer("data.validation_points", self.validation_points, 1, 10_000)


class FrameData(LightningDataModule):
    """A batch is a ``Capture`` that depends on (seed, split, rank, step) alone, so a run can resume at any step.

    Args:
        channels: for each split, the ``channel`` and ``array_rows`` to use in place of those that ``ranges`` draws.
    """

    def __init__(
        self, ranges: Ranges, sampling: Sampling, seed: int, channels: dict[str, dict[str, Any]] | None = None
    ) -> None:
        super().__init__()
        self.ranges, self.sampling, self.seed, self.channels = ranges, sampling, seed, channels

    def batch(self, split: str, rank: int, step: int) -> Capture:
        rng = generator(self.seed, split, rank, step)
        scenario = self._scenario(rng, split)
        entries = (
            scenario.antennas * (scenario.devices + scenario.pilot_length) * (_MODES if scenario.subcarriers else 1)
        )
        return simulate(scenario, min(max(round(self.sampling.entries / entries), 1), _MOST_FRAMES), rng)

    def train_dataloader(self) -> "_Stream":
        return _Stream(self)

    def val_dataloader(self) -> "_Fixed":
        return _Fixed([self.batch("validation", 0, point) for point in range(self.sampling.validation_points)])

    def held_out(self) -> Iterator[Capture]:
        """Twice as many points as validation has, which has a say in the weights, and no fewer than four."""
        return (self.batch("test", 0, point) for point in range(max(2 * self.sampling.validation_points, 4)))

    def transfer_batch_to_device(self, batch: Capture, device: torch.device, dataloader_idx: int) -> Capture:
        return batch.to(device)

    def _scenario(self, rng: np.random.Generator, split: str) -> Scenario:
        affordable = max(self.sampling.entries / 2, self.ranges.antennas[0] * self.ranges.devices[0])
        while True:
            scenario = self.ranges.draw(rng, **(self.channels[split] if self.channels else {}))
            if (
                rng.random() * scenario.antennas * scenario.devices * (_MODES if scenario.subcarriers else 1)
                <= affordable
            ):
                return scenario


@dataclass
class _Stream:
    """Endless batches from the trainer's step on. Lightning does not shard a stream, so the rank is in the seed."""

    data: FrameData

    def __iter__(self) -> Iterator[Capture]:
        trainer = self.data.trainer
        assert trainer is not None
        for step in count(trainer.global_step):
            yield self.data.batch("train", trainer.global_rank, step)


@dataclass
class _Fixed:
    """Lightning would take a bare list of batches for a list of data loaders."""

    batches: list[Capture]

    def __iter__(self) -> Iterator[Capture]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)
