"""Ctrl-C and SIGTERM, which end a command in the same way."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupted(KeyboardInterrupt):
    """The signal ``number`` ended the work. ``detail`` says what was kept."""

    def __init__(self, number: int, detail: str = "") -> None:
        super().__init__(number, detail)
        self.number, self.detail = number, detail


def handle(handler: Callable[[int, object], None]) -> None:
    """Send both signals to ``handler``. Only the main thread can, and a signal that is ignored stays so."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, handler)


@contextmanager
def handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    """``handle`` for the length of a block."""
    earlier = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handle(handler)
    try:
        yield
    finally:
        for number, own in earlier.items():
            if own is not None and signal.getsignal(number) != own:
                signal.signal(number, own)
