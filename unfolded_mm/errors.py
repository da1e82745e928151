"""The package's error and warning, and checks on settings that raise the error."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the remedy."""


class OutOfMemory(InputError, MemoryError):
    """A problem within the size limits that this machine, or the job's share of it, cannot hold."""


@contextmanager
def within_memory(what: str = "") -> Iterator[None]:
    """Turn a failure to allocate into an ``OutOfMemory``. torch raises a plain RuntimeError for that."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        signs = ("can't allocate memory", "out of memory", "bad_alloc", "not enough memory", "can't start new thread")
        failed = isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)
        if isinstance(error, OutOfMemory) or not failed:
            raise
        raise OutOfMemory(
            f"out of memory{what and f' for {what}'}: reduce the frames (frames, or frames_per_cell), the subcarriers, "
            "the devices or the antennas, as memory grows with their product; or allow the job more"
        ) from error


class EstimationWarning(UserWarning):
    """A result was produced, with a caveat: a value was guessed, or a frame was redone."""


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(value == choice for choice in choices):
        raise InputError(f"{name} is {value!r}: choose one of {', '.join(map(str, choices))}")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}: give true or false")


def check_integer(name: str, value: object, low: int = 1, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}: give a whole number {_span(low, high)}")


def check_number(name: str, value: object, low: float = 0, high: float = math.inf) -> None:
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (finite and low <= value <= high):  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}: give a number {_span(low, high)}")


def _span(low: float, high: float) -> str:
    return f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
