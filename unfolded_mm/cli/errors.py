"""How a command ends on bad input or a failing disk, with one line and exit code 2, and on a signal."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb
from typing import NoReturn

from unfolded_mm.errors import EstimationWarning, InputError, within_memory
from unfolded_mm.io.signals import Interrupted, handling

_SIGPIPE = 13  # Windows' signal module has no such name


@contextmanager
def clean_exit() -> Iterator[None]:
    """Print the package's errors and warnings without a traceback or a source line. A user's code keeps its own."""
    show = warnings.showwarning

    def show_plainly(message: Warning | str, category: type[Warning], *rest: object, **named: object) -> None:
        if issubclass(category, EstimationWarning):
            print(f"note: {message}", file=sys.stderr)
        else:
            show(message, category, *rest, **named)  # type: ignore[arg-type]

    warnings.showwarning = show_plainly
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show should not fail a run that has already written its results.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with handling(_interrupt), within_memory():
            yield
            sys.stdout.flush()
    except InputError as error:
        _end(2, f"error: {error}")
    except Interrupted as stop:
        _end(128 + stop.number, "interrupted" + (stop.detail and f": {stop.detail}"))
    except KeyboardInterrupt:
        _end(128 + signal.SIGINT, "interrupted")
    except BrokenPipeError:  # as after "| head"
        _end(128 + _SIGPIPE, "")
    except (OSError, ValueError) as error:
        # Hydra's folders and log, and standard output. logging wraps the system's error in a ValueError.
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError) or cause.errno is None or _in_users_code(cause):
            raise
        what = f"use {cause.filename}" if cause.filename else "write the output"
        _end(2, f"error: cannot {what} ({cause.strerror}): free space, or choose another path")
    finally:
        warnings.showwarning = show


def _in_users_code(error: BaseException) -> bool:
    """Whether it passed through a module that is neither this package, nor Python's, nor an installed one."""
    return any(
        frame.f_globals.get("__name__", "").partition(".")[0] not in {"unfolded_mm", *sys.stdlib_module_names}
        and "-packages" not in frame.f_code.co_filename
        for frame, _ in walk_tb(error.__traceback__)
    )


def _interrupt(number: int, frame: object) -> None:
    raise Interrupted(number)


def _end(code: int, line: str) -> NoReturn:
    for stream, text in ((sys.stdout, ""), (sys.stderr, " ".join(line.split()) + "\n")):
        try:
            print(text, end="", file=stream, flush=True)
        except OSError:
            # Python would try again as it exits, and change the exit code.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    raise SystemExit(code) from None
