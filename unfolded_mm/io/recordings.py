"""SigMF recordings, archives and collections. Their samples stay on disk until a part of them is asked for."""

import hashlib
import json
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.io.iq import from_parts
from unfolded_mm.limits import MAX_ANTENNAS, check_bytes

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def is_recording(path: str | Path) -> bool:
    return str(path).lower().endswith((META, DATA, COLLECTION, *_ARCHIVES))


class _Bytes(NamedTuple):
    """A file, or a member of an archive."""

    name: str
    path: Path
    offset: int
    size: int

    def json(self) -> dict[str, Any]:
        check_bytes(self.name, 32 * self.size, "check that it is SigMF's metadata")
        with self.path.open("rb") as file:
            file.seek(self.offset)
            return dict(json.loads(file.read(self.size)))

    def verify(self, checksum: Any, source: str) -> None:
        from sigmf.hashing import calculate_sha512

        if checksum and calculate_sha512(self.path, offset=self.offset, size=self.size) != str(checksum).lower():
            raise InputError(
                f"{self.name} does not have the checksum that {source} states: it is cut short or damaged, so "
                "copy it again"
            )


class _Dataset(NamedTuple):
    """``samples`` of so many interleaved ``channels``, each as two parts of type ``part``."""

    data: _Bytes
    part: np.dtype
    channels: int
    samples: int
    rate: float | None
    carriers: tuple[float, ...]

    def read(self, start: int, stop: int) -> np.ndarray:
        first = self.data.offset + 2 * self.channels * self.part.itemsize * start
        parts = np.fromfile(self.data.path, self.part, 2 * self.channels * (stop - start), offset=first)
        # Counts stay counts, and single precision holds those of up to 16 bits.
        parts = parts.astype("f4" if self.part.itemsize < 4 or self.part.name == "float32" else "f8")
        return from_parts(self.data.name, *parts.reshape(-1, self.channels, 2).T)


@dataclass(frozen=True)
class Recording:
    """The channels of one or more datasets, in order, as a stream [M, samples]."""

    datasets: Sequence[_Dataset]

    @classmethod
    def open(cls, path: Path, stack: ExitStack) -> "Recording":
        """A compressed archive is unpacked into a temporary folder, which ``stack`` removes."""
        if path.name.lower().endswith(_ARCHIVES):
            files, entries = _members(path, stack), []
        else:
            path = path.with_suffix(META) if path.suffix.lower() == DATA else path
            files, entries = _Folder(path.parent), [path.name]
        entries = entries or [name for name in files if name.endswith(COLLECTION)]
        entries = entries or [name for name in files if name.endswith(META)]
        if len(entries) != 1:
            raise InputError(
                f"{path} holds {len(entries)} recordings: give one, or a collection that orders the antennas"
            )
        names = _streams(files, entries[0]) if entries[0].lower().endswith(COLLECTION) else entries
        datasets = [_dataset(files, name) for name in names]
        for what in ("rate", "carriers"):
            if len({value for each in datasets if (value := getattr(each, what))}) > 1:
                kind = "sample rates" if what == "rate" else "carrier frequencies"
                raise InputError(f"the recordings in {path} have different {kind}: give those of one array")
        return cls(datasets)

    @property
    def shape(self) -> tuple[int, int]:
        """Radios that were stopped one after another have recordings of unequal length. The shortest counts."""
        return sum(each.channels for each in self.datasets), min(each.samples for each in self.datasets)

    @property
    def keys(self) -> dict[str, Any]:
        """Those of a capture that the metadata state."""
        rate, carriers = max(each.rate or 0 for each in self.datasets), max(each.carriers for each in self.datasets)
        return {key: value for key, value in (("sample_rate", rate), ("carrier_frequency", carriers)) if value}

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = index[1].indices(self.shape[1])
        return np.concatenate([each.read(start, stop) for each in self.datasets])[index[0]]


def write_recording(path: Path, samples: np.ndarray, rate: float | None) -> None:
    """Write complex ``samples`` [samples, M] beside the metadata file ``path``."""
    from sigmf import SigMFFile

    data = np.ascontiguousarray(samples, samples.dtype.newbyteorder("<")).tobytes()
    stated = {"core:datatype": f"cf{4 * samples.itemsize}_le", "core:num_channels": samples.shape[1]}
    stated |= {"core:sha512": hashlib.sha512(data).hexdigest(), "core:recorder": "unfolded_mm"}
    metadata = SigMFFile(global_info=stated | ({} if rate is None else {"core:sample_rate": rate}))
    metadata.add_capture(0)
    write_whole(path.with_suffix(DATA), data)
    write_whole(path, metadata.dumps().encode())


class _Folder(dict[str, _Bytes]):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    def __missing__(self, name: str) -> _Bytes:
        if not (path := self._folder / name).is_file():
            raise KeyError(name)
        return _Bytes(str(path), path, 0, path.stat().st_size)


def _find(files: dict[str, _Bytes], name: str, source: str) -> _Bytes:
    try:
        return files[PurePosixPath(name).name if not isinstance(files, _Folder) else name]
    except KeyError:
        raise InputError(f"{name}, which {source} needs, is missing: keep the files of a recording together") from None


def _members(path: Path, stack: ExitStack) -> dict[str, _Bytes]:
    """By their names without folders."""
    if path.name.lower().endswith(".sigmf"):
        with tarfile.open(path, "r:") as archive:
            members = [_Bytes(each.name, path, each.offset_data, each.size) for each in archive if each.isfile()]
        if any(member.offset + member.size > path.stat().st_size for member in members):
            raise EOFError("it ends inside a file")
    else:
        folder, members = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        for number, (name, source) in enumerate(_compressed(path)):
            with (target := folder / str(number)).open("wb") as file:
                shutil.copyfileobj(source, file)
            members.append(_Bytes(name, target, 0, target.stat().st_size))
    # macOS adds a hidden companion to each file that it packs.
    members = [member for member in members if not PurePosixPath(member.name).name.startswith("._")]
    files = {PurePosixPath(member.name).name: member for member in members}
    if len(files) < len(members):
        raise InputError(f"{path} holds two files of one name: unpack it, and give one recording or collection")
    return files


def _compressed(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as packed:
            yield from ((each.filename, packed.open(each)) for each in packed.infolist() if not each.is_dir())
        return
    with tarfile.open(path) as archive:
        yield from ((each.name, file) for each in archive if each.isfile() and (file := archive.extractfile(each)))


def _streams(files: dict[str, _Bytes], name: str) -> list[str]:
    """The metadata files of a collection, whose streams are objects or the older pairs of a name and a hash."""
    names = []
    for stream in _find(files, name, "the recording").json()["collection"]["core:streams"]:
        stem, checksum = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
        names.append(stem.removesuffix(META) + META)
        _find(files, names[-1], name).verify(checksum, name)
    if not 0 < len(names) <= MAX_ANTENNAS:
        raise InputError(f"{name} lists {len(names)} recordings: give one for each antenna")
    return names


def _dataset(files: dict[str, _Bytes], name: str) -> _Dataset:
    from sigmf import SigMFFile
    from sigmf.sigmffile import dtype_info

    # Not validated against the schema, which recordings often break in fields that do not matter here.
    metadata = SigMFFile({"captures": [], "annotations": []} | _find(files, name, "the recording").json())
    stated, segments = metadata.get_global_info(), metadata.get_captures()
    if not re.fullmatch(r"[cr]((f32|f64|[iu](16|32))_[lb]e|[iu]8(_[lb]e)?)", str(stated.get("core:datatype"))):
        raise InputError(f"{name} has the datatype {stated.get('core:datatype')}: give one of SigMF's, such as ci16_le")
    kind, channels = dtype_info(stated["core:datatype"]), stated.get("core:num_channels", 1)
    channels = int(channels) if isinstance(channels, float) and channels.is_integer() else channels
    check_integer(f"core:num_channels in {name}", channels, 1, MAX_ANTENNAS)
    if not kind["is_complex"]:
        raise InputError(
            f"{name} holds real samples ({stated['core:datatype']}): record I and Q, in a type such as ci16_le"
        )
    if any(segment.get("core:header_bytes") for segment in segments[1:]):
        raise InputError(f"{name} has headers between its samples: write it as a conforming dataset")
    own = PurePosixPath(name)
    data = _find(files, str(own.with_name(stated.get("core:dataset") or own.stem + DATA)), name)
    header = int(segments[0].get("core:header_bytes", 0)) if segments else 0
    samples, spare = divmod(
        data.size - header - int(stated.get("core:trailing_bytes", 0)), kind["sample_size"] * channels
    )
    marked = [
        each["core:sample_start"] + each.get("core:sample_count", 0)
        for each in (*segments, *metadata.get_annotations())
    ]
    if spare or samples <= 0 or samples + stated.get("core:offset", 0) < max(marked, default=0):
        raise InputError(
            f"{data.name} is truncated: its {data.size} bytes are not all the samples of {channels} channels of "
            f"{stated['core:datatype']} that {name} describes. Copy it again"
        )
    data.verify(stated.get("core:sha512"), name)
    carriers = tuple(sorted({segment["core:frequency"] for segment in segments if "core:frequency" in segment}))
    data = data._replace(offset=data.offset + header)
    return _Dataset(data, kind["component_dtype"], channels, samples, stated.get("core:sample_rate"), carriers)
