"""The fair rivals of an unfolded stack. A finer angular grid alone gains 1 to 3 dB, and that is no gain of learning."""

from typing import Any

from unfolded_mm.estimators.unfolded.architecture import Architecture


def same_grid(architecture: Architecture) -> dict[str, dict[str, Any]]:
    """The settings of ``mm`` on the stack's grid: run to its end, and with one iteration for each layer."""
    grid = {"oversampling": architecture.oversampling}
    return {"mm_same_grid": grid, "mm_same_depth": grid | {"iterations": architecture.layers}}
