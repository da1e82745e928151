"""A prior on an active device's power over its nominal one, for fading and for errors in transmit power."""

from torch import Tensor

FADES = (0.02, 0.1, 0.35, 1.0, 3.0, 15.0)
_WEIGHTS = (0.0002, 0.01, 0.2, 0.71, 0.077, 0.0028)


def log_weights(like: Tensor, modes: int = 1) -> Tensor:
    """Of the ``FADES``. One of a device's several ``modes`` is less sure of its power."""
    return (like.new_tensor(_WEIGHTS).log() / modes**0.5).log_softmax(0)
