"""TensorBoard event files. SummaryWriter writes from a thread, where a full disk is a traceback and can hang a run."""

import io
import os
import time
from pathlib import Path
from typing import Self

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from unfolded_mm.io.atomic import writing


class Events:
    """A new file of the TensorBoard run in ``folder``. It holds each step of a tag once."""

    def __init__(self, folder: Path, suffix: str = "") -> None:
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        self._path = folder / f"events.out.tfevents.{seconds}.{nanoseconds:09}.{os.getpid()}{suffix}"
        self._pending = [Event(wall_time=time.time(), file_version="brain.Event:2")]
        self._seen: set[tuple[str, int]] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.flush()

    def add(self, values: Summary, step: int, wall_time: float | None = None) -> None:
        if (key := (values.value[0].tag, step)) not in self._seen:
            self._seen.add(key)
            self._pending.append(Event(wall_time=wall_time or time.time(), step=step, summary=values))

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self.add(summary.scalar(tag, value), step)

    def add_text(self, tag: str, text: str, step: int) -> None:
        self.add(summary.text(tag, text), step)

    def add_figure(self, tag: str, figure: Figure, step: int) -> None:
        drawing = io.BytesIO()
        figure.savefig(drawing, format="png", dpi=figure.dpi)
        width, height = figure.canvas.get_width_height()
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=drawing.getvalue())
        self.add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def take_over(self, last_step: int) -> None:
        """Move the run's events up to ``last_step`` into this file, and drop the later ones."""
        earlier = sorted(self._path.parent.glob("events.out.tfevents.*"))
        for path in earlier:
            for event in LegacyEventFileLoader(str(path)).Load():
                if event.summary.value and event.step <= last_step:
                    self.add(event.summary, event.step, event.wall_time)
        self.flush()
        with writing(self._path.parent):
            for path in earlier:
                path.unlink()

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        with writing(self._path.parent):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                for event in pending:
                    RecordWriter(file).write(event.SerializeToString())
