"""The numeric variables of a .npy, .npz, .mat or HDF5 file. Sizes come from headers, and no pickle is read."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.io import matlab, matlab4
from unfolded_mm.io.iq import from_compound, from_parts, part_names
from unfolded_mm.limits import check_bytes
from unfolded_mm.system.framing import Stream

_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Variable:
    """A variable that has not been read yet. Inside a struct or a group, its name has dots.

    Attributes:
        shape: as the program that saved it showed it.
        from_matlab: whether that was MATLAB or Octave, whose users put the frame axis last.
        stream: a way to read a part of it, if it is a recording's samples.
    """

    name: str
    shape: tuple[int, ...]
    item_bytes: int
    from_matlab: bool
    load: Callable[[], np.ndarray]
    stream: Stream | None = None

    @classmethod
    def of(cls, name: str, values: np.ndarray | float) -> "Variable":
        return cls(name, np.shape(values), 8, False, partial(np.array, values))

    def check_size(self) -> None:
        size = math.prod(self.shape) * (self.item_bytes and max(self.item_bytes, 8))  # small integers are widened
        check_bytes(f"{self.name} of shape {list(self.shape)}", size, "split the file, or check that it is whole")

    def read(self) -> np.ndarray:
        self.check_size()
        with parsing(f"variable {self.name}"):
            return self.load()

    def with_shape(self, shape: tuple[int, ...]) -> "Variable":
        """With more axes of length 1, or repeated along a new last one."""
        if shape == self.shape:
            return self
        whole = (*self.shape, 1) if math.prod(shape) > math.prod(self.shape) else shape
        return replace(self, shape=shape, load=lambda: np.broadcast_to(self.read().reshape(whole), shape))

    def joined(self, imag: "Variable", name: str) -> "Variable":
        """This as the real part, and ``imag`` as the imaginary one."""
        if self.shape != imag.shape:
            raise InputError(
                f"{self.name} has shape {list(self.shape)} and {imag.name} {list(imag.shape)}: give I and Q one shape"
            )
        return Variable(name, self.shape, 16, self.from_matlab, lambda: from_parts(name, self.read(), imag.read()))

    def joined_along(self, axis: int) -> "Variable":
        """With the two entries of ``axis`` as the real and the imaginary part."""
        shape = self.shape[:axis] + self.shape[axis + 1 :]
        return Variable(
            self.name, shape, 16, self.from_matlab, lambda: from_parts(self.name, *np.moveaxis(self.read(), axis, 0))
        )


def existing(path: str | Path) -> Path:
    if not Path(path).is_file():
        raise InputError(f"{path} is not a file: check the path")
    return Path(path)


@contextmanager
def open_variables(path: str | Path) -> Iterator[dict[str, Variable]]:
    """The variables of ``path`` by name. The format is taken from the contents, not from the file name."""
    path = existing(path)
    with ExitStack() as stack:
        with parsing(str(path)):
            file = stack.enter_context(path.open("rb"))
            start = file.read(520)
            file.seek(0)
            if not start:
                raise InputError(f"{path} is empty: save or copy it again")
            if start.startswith(b"PK"):
                variables = list(_npz(stack.enter_context(zipfile.ZipFile(file))))
            elif start.startswith(b"\x93NUMPY"):
                variables = [_npy(path.stem, lambda: path.open("rb"))]
            elif _HDF5 in (start[:8], start[512:]):
                import h5py

                from unfolded_mm.io import hdf5

                entries = hdf5.index(stack.enter_context(h5py.File(file, "r")), start.startswith(b"MATLAB"))
                variables = [Variable(*entry) for entry in entries]
            elif (old := matlab4.is_version_4(start)) or start[126:128] in (b"IM", b"MI"):
                index = matlab4.index if old else matlab.index
                variables = [Variable(name, shape, 16, True, load) for name, shape, load in index(file)]
            else:
                hint = " (in Octave, use save -v7)" if start.startswith((b"#", b"Octave")) else ""
                raise InputError(f"{path} is not a .npz, .npy, .mat, HDF5 or SigMF file: save it as one of those{hint}")
        yield _with_pairs({variable.name: variable for variable in variables})


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn a parser's failure into an ``InputError``."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the parsers raise almost any type on damaged bytes
        cause = " ".join(str(getattr(error, "message", error)).split())[:120] or type(error).__name__
        raise InputError(
            f"cannot read {what}, which is truncated or damaged ({cause}): save or copy it again"
        ) from error


def _with_pairs(variables: dict[str, Variable]) -> dict[str, Variable]:
    """A struct or group with fields such as I and Q is one complex variable too."""
    scopes: dict[str, dict[str, Variable]] = {}
    for name, variable in variables.items():
        scope, _, leaf = name.rpartition(".")
        scopes.setdefault(scope, {})[leaf] = variable
    for scope, fields in scopes.items():
        if scope and (parts := part_names(fields)) and fields[parts[0]].shape == fields[parts[1]].shape:
            variables.setdefault(scope, fields[parts[0]].joined(fields[parts[1]], scope))
    return variables


def _npz(archive: zipfile.ZipFile) -> Iterator[Variable]:
    for member in archive.namelist():
        if member.endswith(".npy"):
            yield _npy(member.removesuffix(".npy").replace("/", "."), partial(archive.open, member))


def _npy(name: str, open_stream: Callable[[], IO[bytes]]) -> Variable:
    with open_stream() as stream:
        first_version = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled Python objects, which are never loaded: save plain numeric arrays")
        with open_stream() as stream:
            return from_compound(name, np.lib.format.read_array(stream, allow_pickle=False))

    return Variable(name, shape, dtype.itemsize, False, load)
