"""The frames of a training run: simulated on the fly, or taken from a stored capture."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.estimators.base import warn_of
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.estimators.held_out import HIDDEN_SHARE
from unfolded_mm.estimators.site_fit import fit_site
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.simulation.bank import ChannelBank
from unfolded_mm.simulation.frames import simulate
from unfolded_mm.simulation.ranges import Ranges, operating_point
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.simulation.seeds import generator
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.site import Site

# An OFDM device takes about this many rows.
_MODES = 6
# A stored capture is cut into this many parts. The last is for the closing table, and the one before it validates.
_PARTS = 10
_MOST_SITE_CHANNELS = 50_000


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How much is drawn.

    Attributes:
        entries: a step takes as many frames of one operating point as have about this many entries in H and R.
            Points with larger frames are drawn less often, in proportion, so that they do not take all the time.
        max_frames: and no more than so many.
        validation_points: the batches in the validation set, each of its own operating point if there are ranges.
    """

    entries: int = 60_000
    max_frames: int = 8
    validation_points: int = 24

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            check_integer(f"data.{name}", value, 1, 10**8)

    def frames(self, point: Scenario | Capture) -> int:
        entries = point.antennas * (point.devices + point.pilot_length) * _rows(point)
        return min(max(round(self.entries / entries), 1), self.max_frames)


class Frames:
    """A batch is a ``Capture`` that depends on (seed, split, rank, step) alone, so a run can resume at any step.

    Args:
        banks: for each split, the channels to use in place of those of ``source``, which have ``array_rows`` rows.

    Attributes:
        settings: what tells these frames from those of another run.
    """

    def __init__(
        self,
        source: Ranges | Scenario | Capture,
        sampling: Sampling,
        seed: int,
        banks: Mapping[str, ChannelBank] | None = None,
        array_rows: int = 1,
    ) -> None:
        check_integer("seed", seed, 0)
        self.settings: dict[str, Any] = {"seed": seed, "data": asdict(sampling)}
        if isinstance(source, Capture):
            if len(source := source.recorded()) < _PARTS:
                raise InputError(
                    f"the capture has {len(source)} frames, too few to hold some out: give {_PARTS} or more"
                )
            self.settings["captures"] = {"R": source.R, "H": source.H is not None, "s": source.s is not None}
            source = calibrate(Standard.of(source.to("cpu", torch.float32)).capture)
            warn_of(source.notes)
        elif isinstance(source, Ranges | Scenario):
            group = "ranges" if isinstance(source, Ranges) else "scenario"
            self.settings[group] = {field.name: getattr(source, field.name) for field in fields(source)}
        else:
            raise InputError(f"data is a {type(source).__name__}: give a Scenario, Ranges or a Capture")
        self.source, self.sampling, self.seed, self._banks, self._array_rows = source, sampling, seed, banks, array_rows

    def batch(self, split: str, rank: int, step: int) -> Capture:
        rng = generator(self.seed, split, rank, step)
        if isinstance(self.source, Capture):
            return self.source[rng.permutation(self._stored(split))[: self.sampling.frames(self.source)]]
        scenario = self._scenario(rng, split)
        return simulate(scenario, self.sampling.frames(scenario), rng)

    @cached_property
    def validation(self) -> list[Capture]:
        return self._fixed("validation", self.sampling.validation_points)

    def held_out(self) -> list[Capture]:
        """Twice as many batches as validation has, which has a say in the weights, and no fewer than four."""
        return self._fixed("test", max(2 * self.sampling.validation_points, 4))

    @cached_property
    def ranges(self) -> Mapping[str, Any]:
        """What the model is trained on, for its weight file. One point's SNR is rounded outward to whole dB."""
        if isinstance(self.source, Ranges):
            return asdict(self.source)
        first, snr = self.validation[0], [snr_db(batch) for batch in self.validation]
        spans = {name: [value, value] for name, value in operating_point(first).items()}
        if first.H is None:  # the model is given the symbols that are not hidden
            spans["pilot_length"][0] -= math.ceil(HIDDEN_SHARE * first.pilot_length)
        return spans | {"snr_db": [float(np.floor(min(snr))), float(np.ceil(max(snr)))]}

    def site(self) -> Site | None:
        """The covariances of the training channels, if there are banks. Subcarriers count as further channels."""
        if (banks := self._banks) is None:
            return None
        rng = torch.Generator().manual_seed(self.seed % 2**32)

        def rows(split: str) -> Tensor:
            vectors = torch.atleast_3d(banks[split].vectors).mT.flatten(0, 1)
            return vectors[torch.randperm(len(vectors), generator=rng)[:_MOST_SITE_CHANNELS]]

        return fit_site(rows("train"), rows("validation"), rng)

    def _fixed(self, split: str, count: int) -> list[Capture]:
        if not isinstance(self.source, Capture):
            return [self.batch(split, 0, point) for point in range(count)]
        frames, size = self._stored(split), self.sampling.frames(self.source)
        return [self.source[frames[start : start + size]] for start in range(0, len(frames), size)[:count]]

    def _stored(self, split: str) -> np.ndarray:
        """The frames of a split. They are adjacent, since a recording's neighbouring frames may be alike."""
        assert isinstance(self.source, Capture)
        *train, validation, test = np.array_split(np.arange(len(self.source)), _PARTS)
        return {"train": np.concatenate(train), "validation": validation, "test": test}[split]

    def _scenario(self, rng: np.random.Generator, split: str) -> Scenario:
        fixed: Any = {} if self._banks is None else {"channel": self._banks[split], "array_rows": self._array_rows}
        if isinstance(self.source, Scenario):
            return replace(self.source, **fixed)
        assert isinstance(self.source, Ranges)
        affordable = max(self.sampling.entries / 2, self.source.antennas[0] * self.source.devices[0])
        while True:
            scenario = self.source.draw(rng, **fixed)
            if rng.random() * scenario.antennas * scenario.devices * _rows(scenario) <= affordable:
                return scenario


def snr_db(capture: Capture) -> float:
    return operating_point(capture)["snr_db"]


def _rows(point: Scenario | Capture) -> int:
    return 1 if point.subcarriers is None else _MODES
