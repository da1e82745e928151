"""Sharing frames among torch's own threads. Those spin between its operations, so a second pool would fight them."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

_MEMBER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_shares(work: Callable[[tuple[int, int]], None], count: int, most: int) -> None:
    """Call ``work((start, stop))`` on up to ``most`` shares of ``count`` items. It should release the GIL."""
    shares = min(torch.get_num_threads(), count, most)
    if shares < 2 or (parallel := _openmp()) is None:
        return work((0, count))
    pending = iter([(count * share // shares, count * (share + 1) // shares) for share in range(shares)])
    errors: list[BaseException] = []

    def member(_: object) -> None:
        try:
            for share in pending:
                work(share)
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)

    parallel(_MEMBER(member), None, 0, 0)
    if errors:
        raise errors[0]


@cache
def _openmp() -> Any:
    """What ``#pragma omp parallel`` calls, in the OpenMP library that torch is linked to."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None) if sys.platform == "linux" else None
