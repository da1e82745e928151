"""What the commands print."""

import shlex
import sys
from pathlib import Path


def board_hint(folder: Path) -> str:
    """How to see a run's charts, served to this machine alone."""
    program = Path(sys.executable).with_name("tensorboard")
    name = str(program) if program.exists() else "tensorboard"
    command = shlex.join([name, "--host", "localhost", "--logdir", str(folder / "tensorboard")])
    return f"For the charts, run this and open http://localhost:6006/?smoothing=0\n  {command}"


def rate(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.4f}"
