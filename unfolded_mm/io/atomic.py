"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unfolded_mm.errors import InputError


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn a full or read-only disk into an ``InputError`` that names ``path``."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror or error}): free space, or choose another path"
        ) from error


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block ends well.

    An error, a full disk or Ctrl-C leaves an earlier file at ``path`` as it was.
    """
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial")
    with writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def write_whole(path: str | Path, data: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def refuse_overwrite(output: str | Path, *inputs: str | Path | None) -> None:
    """Raise if ``output`` is one of ``inputs``, under any name."""
    for source in inputs:
        if source is not None and Path(output).exists() and Path(source).exists() and Path(output).samefile(source):
            raise InputError(f"the output {output} is the input {source}: choose another output name")
