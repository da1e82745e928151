"""Phrases that several faults share."""

import numpy as np

_LISTED = 8


def above(db: float) -> str:
    return f"{abs(db):.1f} dB {'above' if db > 0 else 'below'}"


def listed(frames: np.ndarray) -> str:
    numbers = ", ".join(map(str, frames[:_LISTED]))
    more = f" and {len(frames) - _LISTED} more" if len(frames) > _LISTED else ""
    return f"frame{'s' * (len(frames) > 1)} {numbers}{more}"
