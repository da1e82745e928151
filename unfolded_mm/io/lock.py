"""Locks on a run folder. The system drops them when their process ends, however it ends."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import portalocker
from portalocker import LOCK_EX, LOCK_NB, LOCK_SH

from unfolded_mm.errors import EstimationWarning, InputError
from unfolded_mm.io.atomic import writing


class FolderInUse(InputError):
    """Another process holds the lock."""


@contextmanager
def locked(folder: Path, name: str = "folder", *, shared: bool = False, wait: bool = False) -> Iterator[None]:
    """Hold the lock ``name`` of ``folder``. Any number of processes can hold it ``shared``."""
    with writing(folder):
        (folder / ".claims").mkdir(parents=True, exist_ok=True)
        # The empty file stays: were it removed, two processes could lock two files of one name.
        file = (folder / ".claims" / name).open("ab+")
    with file:
        while True:  # as Windows gives up waiting after 10 s
            try:
                portalocker.lock(file, (LOCK_SH if shared else LOCK_EX) | (0 if wait else LOCK_NB))
            except portalocker.AlreadyLocked:
                if wait:
                    continue
                raise FolderInUse(f"{folder} is in use by another run: wait for it, or choose another folder") from None
            except portalocker.LockException as error:
                message = f"{folder} cannot be locked ({error.strerror}), so nothing keeps a second run out of it"
                warnings.warn(message, EstimationWarning, stacklevel=3)
            break
        yield


@contextmanager
def sharing(folder: Path, part: str) -> Iterator[None]:
    """Work in ``folder`` beside those who do another ``part`` of the run."""
    with locked(folder, shared=True), locked(folder, part):
        yield
