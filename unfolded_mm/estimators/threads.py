"""Sharing out chunks of frames among threads. That scales better than sharing out each small operation does."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import ContextVar, copy_context
from functools import cache, cached_property
from typing import Any, TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# More workers would wait for the interpreter's lock.
_MOST_WORKERS = 4
_SHARING = ContextVar("sharing", default=False)


def workers() -> int:
    """How many there may be. Outside inference mode there is one, as a caller's gradients would not reach others."""
    possible = torch.is_inference_mode_enabled() and torch.backends.openmp.is_available() and not _SHARING.get()
    return min(torch.get_num_threads(), _MOST_WORKERS) if possible else 1


def shared_out(work: Callable[[_Item], _Result], items: Sequence[_Item], workers: int) -> list[_Result]:
    """``work`` on each item, in inference mode if there are several ``workers``. An interrupt cancels what is left."""
    if min(workers, len(items)) < 2:
        return [work(item) for item in items]
    context = copy_context()
    context.run(_SHARING.set, True)
    task = torch.inference_mode()(work)
    return list(_pool(workers, os.getpid()).map(lambda item: context.copy().run(task, item), items))


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A forked ``process`` inherits none of the threads, so it gets a pool of its own.

    Workers keep torch's thread count. Setting one, even in a worker, breaks MKL's batched LU for the whole process.
    """
    return ThreadPoolExecutor(workers, "unfolded_mm")


class lazy(cached_property[_Result]):
    """``cached_property`` without the lock that Python 3.11 shares among all instances, on which workers queue."""

    def __init__(self, function: Callable[[Any], _Result]) -> None:
        super().__init__(function)
        self.lock = nullcontext()
