"""The files that make up SigMF recordings, in folders, archives and collections."""

import hashlib
import json
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from tqdm import tqdm

from unfolded_mm.errors import InputError
from unfolded_mm.io.variables import existing
from unfolded_mm.limits import MAX_ANTENNAS, check_bytes

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_METADATA = (META, COLLECTION)
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def is_recording(path: str | Path) -> bool:
    return str(path).lower().endswith((META, DATA, COLLECTION, *_ARCHIVES))


class Member(NamedTuple):
    """A file, or a part of one. In an ``archive``, which holds its members by name, it is one of those."""

    name: str
    path: Path
    offset: int
    size: int
    archive: dict[str, Any] | None = None

    @classmethod
    def of(cls, path: Path) -> "Member":
        return cls(path.name, path, 0, path.stat().st_size)

    def beside(self, name: str) -> "Member":
        """The file ``name`` that this one refers to."""
        try:
            return Member.of(self.path.parent / name) if self.archive is None else self.archive[Path(name).name]
        except (KeyError, FileNotFoundError):
            raise InputError(
                f"{name}, which {self.name} needs, is missing: keep the files of a recording together"
            ) from None

    def json(self) -> dict[str, Any]:
        check_bytes(self.name, 32 * self.size, "check that it is SigMF's metadata")
        return dict(json.loads(b"".join(self._blocks())))

    def has_checksum(self, checksum: str | None) -> bool:
        """True if there is none. On a terminal, a long wait gets a progress bar."""
        if not checksum:
            return True
        digest, title = hashlib.sha512(), f"checking {self.name} (--skip-checksum skips this)"
        with tqdm(desc=title, total=self.size, unit="B", unit_scale=True, delay=1, leave=False, disable=None) as bar:
            for block in self._blocks():
                digest.update(block)
                bar.update(len(block))
        return digest.hexdigest() == checksum.lower()

    def _blocks(self, size: int = 2**18) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            yield from (file.read(min(left, size)) for left in range(self.size, 0, -size))


def metadata_files(paths: Sequence[str | Path], stack: ExitStack) -> tuple[list[Member], list[str]]:
    """Those of the recordings in ``paths``, each once and in the order of the antennas, and notes.

    A compressed archive is unpacked into a temporary folder, which ``stack`` removes.
    """
    given: list[Member] = []
    for path in map(existing, paths):
        if path.name.lower().endswith(_ARCHIVES):
            given += [member for name, member in sorted(_members(path, stack).items()) if name.endswith(_METADATA)]
        else:
            file = Member.of(path)
            given.append(file.beside(path.stem + META) if path.suffix.lower() == DATA else file)
    if (names := [file.name for file in given]) == sorted(names):  # as a shell sorts them, with 10 before 2
        given.sort(key=lambda file: re.sub(r"\d+", lambda number: f"{number[0]:0>20}", file.name))
    notes, listed = [], []
    for collection in (file for file in given if file.name.lower().endswith(COLLECTION)):
        # Its streams are objects, or the older pairs of a name and a hash.
        for stream in collection.json()["collection"]["core:streams"]:
            stem, checksum = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
            listed.append(file := collection.beside(stem.removesuffix(META) + META))
            if not file.has_checksum(checksum):
                notes.append(f"{file.name} was edited after {collection.name} was written: it is read as it is now")
    loose = [file for file in given if not file.name.lower().endswith(COLLECTION)]
    files = list({(file.path.resolve(), file.offset): file for file in (*listed, *loose)}.values())
    if not 0 < len(files) <= MAX_ANTENNAS:
        raise InputError(f"{paths[0]} holds {len(files)} recordings: give one, or one for each antenna")
    if len(files) > max(len(listed), 1):
        notes.append(f"the antennas are taken in the order {', '.join(file.name for file in files)}")
    return files, notes


def _members(path: Path, stack: ExitStack) -> dict[str, Member]:
    """By their names without folders."""
    if path.name.lower().endswith(".sigmf"):
        with tarfile.open(path, "r:") as archive:
            members = [Member(each.name, path, each.offset_data, each.size) for each in archive if each.isfile()]
        if any(member.offset + member.size > path.stat().st_size for member in members):
            raise EOFError("it ends inside a file")
    else:
        folder, members = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        for number, (name, source) in enumerate(_compressed(path)):
            with (target := folder / str(number)).open("wb") as file:
                shutil.copyfileobj(source, file)
            members.append(Member.of(target)._replace(name=name))
    files: dict[str, Member] = {}
    for member in members:
        if (name := PurePosixPath(member.name).name) in files:
            raise InputError(f"{path} holds two files of one name: unpack it, and give one recording or collection")
        if not name.startswith("._"):  # the hidden companion that macOS adds to each file that it packs
            files[name] = member._replace(archive=files)
    return files


def _compressed(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as packed:
            yield from ((each.filename, packed.open(each)) for each in packed.infolist() if not each.is_dir())
        return
    with tarfile.open(path) as archive:
        yield from ((each.name, file) for each in archive if each.isfile() and (file := archive.extractfile(each)))
