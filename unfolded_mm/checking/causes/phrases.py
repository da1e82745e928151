"""Phrases that several faults share."""

from typing import Any

from torch import Tensor

from unfolded_mm.system.capture import Capture

# So many items of a list are spelt out.
LISTED = 8


def above(db: float) -> str:
    return f"{abs(db):.1f} dB {'above' if db > 0 else 'below'}"


def listed(numbers: Any, noun: str = "frame") -> str:
    """An array of ``numbers``, as in "frames 2, 3"."""
    return f"{noun}{'s' * (len(numbers) > 1)} {some(numbers.tolist())}"


def some(items: list[Any]) -> str:
    return ", ".join(map(str, items[:LISTED])) + (f" and {len(items) - LISTED} more" if len(items) > LISTED else "")


def named(pairs: list[Any]) -> str:
    return some([f"{first} and {second}" for first, second in pairs])


def ports(capture: Capture, marked: Tensor) -> Tensor:
    """The user's numbers for the ``marked`` antennas, bool [M]."""
    return marked.nonzero()[:, 0] if capture.ports is None else capture.ports[marked].sort().values
