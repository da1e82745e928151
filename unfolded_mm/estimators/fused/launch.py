"""Compiling kernels with numba, and running them on tensors."""

import hashlib
import threading
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from unfolded_mm.estimators.fused.threads import in_shares

# A numpy array, and a float32. Inside a kernel numba does the typing.
Array: TypeAlias = Any
Real: TypeAlias = Any
Frames: TypeAlias = tuple[int, int]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# A thread is worth waking for this many entries of arithmetic, or for more of little but copying.
HEAVY, LIGHT = 20_000, 500_000
_HELPERS: list[Callable[..., Any]] = []
_COMPILED: dict[Callable[..., None], Any] = {}
_COMPILING = threading.Lock()


def can_fuse(data: Tensor, others: Iterable[Tensor]) -> bool:
    """Kernels take single-precision ``data`` on a CPU, and pass no derivative to it or to the ``others``."""
    if not data.is_cpu or data.dtype != torch.float32:
        return False
    recording = torch.is_grad_enabled()
    for tensor in (data, *others):
        if (recording and tensor.requires_grad) or unpack_dual(tensor).tangent is not None:
            return False
    return _numba() is not None


def helper(function: _Function) -> _Function:
    """Lets kernels call ``function``."""
    _HELPERS.append(function)
    return function


def kernel(least_share: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Turns ``function(frames, *arrays)`` into one of tensors, whose first has a frame for each first index.

    Nothing checks an index, and what is written to must be contiguous.
    """
    return lambda function: partial(_launch, function, least_share)


def per_row(planes: Tensor, *values: Tensor | float) -> Array:
    """``values``, which broadcast against the rows [F, 1, K, 1] of ``planes``, as one array [F, K, values]."""
    table = np.empty((planes.shape[0], 1, planes.shape[2], len(values)), np.float32)
    for index, value in enumerate(values):
        table[..., index : index + 1] = value.numpy() if isinstance(value, Tensor) else value
    return table[:, 0]


def _launch(function: Callable[..., None], least_share: int, *arguments: Any) -> None:
    arrays = [each.contiguous().numpy() if isinstance(each, Tensor) else each for each in arguments]
    compiled = _COMPILED.get(function) or _compile(function, arrays)
    in_shares(lambda frames: compiled(frames, *arrays), len(arrays[0]), arrays[0].size // least_share)


def _compile(function: Callable[..., None], arrays: list[Any]) -> Any:
    numba = _numba()
    with _COMPILING:
        while _HELPERS:
            numba.extending.register_jitable(forceinline=True, **_OPTIONS)(_HELPERS.pop())
        # Numba's cache goes by this name. It would miss a change to a helper or a constant in another file.
        function.__qualname__ = f"{function.__name__}_{_digest()}"
        try:
            (compiled := numba.njit(function, nogil=True, cache=True, **_OPTIONS))((0, 0), *arrays)
        except (RuntimeError, OSError, EOFError, UnpicklingError):  # the cache cannot be written, or is damaged
            compiled = numba.njit(function, nogil=True, **_OPTIONS)
    return _COMPILED.setdefault(function, compiled)


@cache
def _numba() -> Any:
    """The module, or None. Importing it takes a moment, which only those who estimate should pay."""
    try:
        import numba.extending
    except ImportError as error:
        warnings.warn(f"numba cannot be imported ({error}), so estimates take longer", RuntimeWarning, stacklevel=2)
        return None
    return None if numba.config.DISABLE_JIT else numba  # type: ignore[attr-defined]


@cache
def _digest() -> str:
    package = Path(__file__).parents[2]
    sources = sorted(path for part in ("system", "estimators") for path in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
