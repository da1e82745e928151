"""Numba kernels: when an operation may use one, and how they are compiled and cached."""

import hashlib
import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# A numpy array, and a float32. Inside a kernel numba does the typing.
Array: TypeAlias = Any
Real: TypeAlias = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_ALLOWED = ContextVar("kernels_allowed", default=False)
_UNREGISTERED: list[Callable[..., Any]] = []
_COMPILING = threading.Lock()


@contextmanager
def allowed(flag: bool) -> Iterator[None]:
    """Whether the operations that this thread calls may use kernels. Outside any such block they may not."""
    token = _ALLOWED.set(flag)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def usable(data: Tensor, *others: Tensor) -> bool:
    """Kernels take single-precision ``data`` on a CPU, and pass no derivative to it or to the ``others``."""
    if torch.compiler.is_compiling() or not (_ALLOWED.get() and data.is_cpu and data.dtype.to_real() == torch.float32):
        return False
    if not torch.is_inference_mode_enabled():
        recording = torch.is_grad_enabled()
        if any((recording and each.requires_grad) or unpack_dual(each).tangent is not None for each in (data, *others)):
            return False
    return _numba() is not None


def helper(function: _Function) -> _Function:
    """Lets kernels call ``function``."""
    _UNREGISTERED.append(function)
    return function


class Kernel:
    """A function of arrays that is compiled at its first call, and is given tensors.

    Nothing checks an index, and what is written to must be contiguous. Every call must have the same types.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        # Numba's cache goes by this name and the date of one file. It would miss a change to a helper or a constant.
        sources = map(Path.read_bytes, sorted(Path(inspect.getfile(function)).parent.glob("*.py")))
        function.__qualname__ += hashlib.sha256(b"".join(sources)).hexdigest()[:12]
        self.function = function
        self.compiled: Any = None

    def __call__(self, *arguments: Any) -> None:
        arrays = [each.contiguous().numpy() if isinstance(each, Tensor) else each for each in arguments]
        if self.compiled is None:
            # LLVM calls back into Python, where a Ctrl-C would be swallowed. Signals reach the main thread alone.
            with ThreadPoolExecutor(1) as compiler:
                compiler.submit(self._compile, arrays).result()
        self.compiled(*arrays)

    def _compile(self, arrays: list[Any]) -> None:
        numba = _numba()
        with _COMPILING, numba.core.event.install_listener("numba:compile", _announcer()):
            register_helpers()
            self.compiled = self.compiled or _compiled(self.function, tuple(map(numba.typeof, arrays)))


def register_helpers() -> None:
    while _UNREGISTERED:
        _numba().extending.register_jitable(forceinline=True, **OPTIONS)(_UNREGISTERED.pop())


def _compiled(function: Callable[..., None], signature: tuple[Any, ...]) -> Any:
    numba = _numba()
    with suppress(RuntimeError, OSError):  # the cache cannot be written
        cached = numba.njit(function, nogil=True, cache=True, **OPTIONS)
        try:
            cached.compile(signature)
        except Exception:  # unpickling a damaged file can raise anything
            cached.recompile()  # which empties the index
            cached.compile(signature)
        return cached
    return numba.njit(function, nogil=True, **OPTIONS)


@cache
def _announcer() -> Any:
    """Tells a terminal, once, why it has to wait."""

    class Announcer(_numba().core.event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, event: object) -> None:
            if not self.said and sys.stderr is not None and sys.stderr.isatty():
                print("compiling kernels, which takes some seconds; later runs reuse them", file=sys.stderr)
            self.said = True

        def on_end(self, event: object) -> None:
            pass

    return Announcer()


@cache
def _numba() -> Any:
    """The module, or None. Importing it takes a moment, which only those who use kernels should pay."""
    try:
        import numba.extending
    except ImportError as error:
        warnings.warn(f"numba cannot be imported ({error}), so estimates take longer", RuntimeWarning, stacklevel=2)
        return None
    return None if numba.config.DISABLE_JIT else numba  # type: ignore[attr-defined]
