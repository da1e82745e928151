"""Writing named arrays to a versioned .npz or .mat file."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.io.atomic import atomic_path
from unfolded_mm.io.variables import Variable

# The newest version. A file has the lowest one whose readers understand all of it.
FORMAT_KEY, FORMAT_VERSION = "unfolded_mm_format", 4
# MATLAB reads no larger variable from the format that scipy writes.
_MAT_VARIABLE_BYTES = 2**31


def check_output(path: str | Path, largest_bytes: int = 0) -> None:
    """Raise now if a file whose largest array has ``largest_bytes`` could not be written to ``path`` later."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat") or Path(path).is_dir():
        raise InputError(f"the output {path} is not a .npz or .mat file: give a file name with one of those endings")
    if suffix == ".mat" and largest_bytes >= _MAT_VARIABLE_BYTES:
        raise InputError(f"the output {path} would hold a variable of over 2 GiB, too large for .mat: write .npz")


def write_arrays(
    path: str | Path, arrays: Mapping[str, Tensor | float | None], per_frame: Collection[str], version: int = 1
) -> None:
    """Write those of ``arrays`` that are not None. In a .mat file the first axis of each of ``per_frame`` goes last."""
    values = {
        name: value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        for name, value in {**arrays, FORMAT_KEY: version}.items()
        if value is not None
    }
    check_output(path, max(value.nbytes for value in values.values()))
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if Path(path).suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **values)
        else:
            from scipy.io import savemat

            savemat(
                file,
                {name: np.moveaxis(value, 0, -1) if name in per_frame else value for name, value in values.items()},
            )


def check_version(path: str | Path, variables: Mapping[str, Variable]) -> int | None:
    """The file's version, refusing one from a later release. Files that users make carry none."""
    if FORMAT_KEY not in variables:
        return None
    version = variables[FORMAT_KEY].read().ravel().tolist()
    if len(version) != 1 or version[0] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has {FORMAT_KEY} {version}, and this release reads versions up to {FORMAT_VERSION}: "
            "upgrade unfolded_mm"
        )
    return int(version[0])
