"""SigMF recordings as a stream. Their samples stay on disk until some of them are asked for."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.io.iq import from_parts
from unfolded_mm.io.sigmf_files import DATA, Member, metadata_files
from unfolded_mm.io.variables import Variable, parsing
from unfolded_mm.limits import MAX_ANTENNAS

# Radios on one clock report rates and carriers that differ by less than this share.
_ONE_CLOCK = 1e-6


@dataclass(frozen=True, eq=False)
class _Dataset:
    """The samples of so many ``channels``, each as two parts of type ``part``, in K segments.

    Attributes:
        places: where each segment starts in the file, in samples, [K].
        indices: where it starts in the stream, which counts the samples that were dropped, [K].
        offset: the number that the metadata give to the file's first sample.
        stated: the values that they give of ``sample_rate`` and ``carrier_frequency``.
    """

    data: Member
    part: np.dtype
    channels: int
    places: np.ndarray
    indices: np.ndarray
    offset: int
    stated: dict[str, list[float]]
    interleaved: bool = True

    @property
    def samples(self) -> int:
        return self.data.size // (2 * self.channels * self.part.itemsize)

    @property
    def end(self) -> int:
        """The index that follows the last sample's."""
        return int(self.indices[-1] - self.places[-1] + self.samples)

    def place(self, index: np.ndarray) -> np.ndarray:
        """In the file, of the stream's samples ``index``. It is -1 for those that were not recorded."""
        segment = self.indices.searchsorted(index, "right") - 1
        place = index - (self.indices - self.places)[segment]
        return np.where((segment >= 0) & (place < np.append(self.places[1:], self.samples)[segment]), place, -1)

    def read(self, index: np.ndarray) -> np.ndarray:
        """Complex [channels, ...]."""
        shape = (self.samples, self.channels, 2) if self.interleaved else (self.channels, self.samples, 2)
        parts: np.ndarray = np.memmap(self.data.path, self.part, "r", self.data.offset, shape)
        parts = (parts.swapaxes(0, 1) if self.interleaved else parts)[:, self.place(index)]
        # Counts stay counts, and single precision holds those of up to 16 bits.
        return from_parts(self.data.name, *np.moveaxis(parts.astype(np.promote_types(self.part, "f4")), -1, 0))


@dataclass(frozen=True)
class Recording:
    """The channels of one or more datasets, in order, as a stream [M, samples]."""

    datasets: Sequence[_Dataset]

    @property
    def shape(self) -> tuple[int, int]:
        """Radios that were stopped one after another have recordings of unequal length. The shortest counts."""
        return sum(each.channels for each in self.datasets), min(each.end for each in self.datasets)

    def __getitem__(self, index: tuple[slice, np.ndarray]) -> np.ndarray:
        return np.concatenate([each.read(index[1]) for each in self.datasets])[index[0]]

    def holds(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether every radio recorded all samples from ``first`` to ``last``."""
        spans = ((each.place(first), each.place(last)) for each in self.datasets)
        return np.all([(start >= 0) & (end - start == last - first) for start, end in spans], axis=0)

    def numberings(self) -> Iterator[tuple["Recording", str]]:
        """How ``frame_starts`` may count its samples, each way with a note. SigMF's own is first."""
        first = min(each.indices[0] for each in self.datasets)
        numbered = any((each.indices != each.places).any() for each in self.datasets)
        counted = "frame_starts follow core:offset and core:global_index, with the first recorded sample as number"
        yield self, f"{counted} {first}" * numbered
        for origin in sorted({0, self.datasets[0].offset} - {first}):
            moved = [replace(each, indices=each.indices - first + origin) for each in self.datasets]
            yield Recording(moved), f"{counted} {origin}, not {first}"
        if numbered:
            stored = Recording([replace(each, indices=each.places) for each in self.datasets])
            yield stored, "frame_starts count the stored samples from 0, as core:global_index does not fit them"

    def departures(self) -> Iterator[tuple["Recording", str]]:
        """The usual ways in which samples are not stored as the metadata say, each with a note."""
        part = self.datasets[0].part
        planar = Recording([replace(each, interleaved=False) for each in self.datasets])
        yield planar, "the recording holds one channel after another, where SigMF interleaves them: it was read so"
        for other in dict.fromkeys([part.newbyteorder(), *(np.dtype(name) for name in ("<f8", "<f4", "<i2"))]):
            retyped = Recording([replace(each, part=other) for each in self.datasets])
            yield retyped, f"the recording holds {_datatype(other)}, and not {_datatype(part)}: it was read so"


def recording_variables(
    paths: Sequence[str | Path], stack: ExitStack, skip_checksum: bool
) -> tuple[dict[str, Variable], list[str]]:
    """The keys of a capture that the recordings of one array give, and notes."""
    source = " and ".join(map(str, paths))
    with parsing(source):
        files, notes = metadata_files(paths, stack)
        datasets = [_dataset(file, skip_checksum, notes) for file in files]
    recording = Recording(datasets)
    if max(each.offset for each in datasets) >= min(each.offset + each.samples for each in datasets):
        raise InputError(f"core:offset shows that {source} follow each other in time: give one part at a time")
    shape = recording.shape
    variables = {"stream": Variable("stream", shape, 16, False, lambda: recording[:, np.arange(shape[1])], recording)}
    for key in ("sample_rate", "carrier_frequency"):
        if not (stated := [each.stated[key] for each in datasets if each.stated[key]]):
            continue
        if (spread := np.ptp([own[0] for own in stated])) > _ONE_CLOCK * abs(stated[0][0]):
            raise InputError(f"{key} differs by {spread:.3g} Hz within {source}: give the recordings of one array")
        if spread:
            notes.append(f"{key} differs by {spread:.3g} Hz between the radios, which are taken to share one clock")
        # A recording that was retuned has several carriers, which matters only if one is needed.
        values = np.unique(np.concatenate(stated))
        values = values[:1] if np.allclose(values, values[0], _ONE_CLOCK) else values
        variables[key] = Variable.of(key, values)
    return variables, notes


def write_recording(path: Path, samples: np.ndarray, rate: float | None) -> None:
    """Write complex ``samples`` [samples, M] beside the metadata file ``path``."""
    from sigmf import SigMFFile

    data = np.ascontiguousarray(samples).tobytes()
    stated = {"core:datatype": _datatype(samples.real.dtype), "core:num_channels": samples.shape[1]}
    stated |= {"core:sha512": hashlib.sha512(data).hexdigest(), "core:recorder": "unfolded_mm"}
    metadata = SigMFFile(global_info=stated | ({} if rate is None else {"core:sample_rate": rate}))
    metadata.add_capture(0)
    write_whole(path.with_suffix(DATA), data)
    write_whole(path, metadata.dumps().encode())


def _datatype(part: np.dtype) -> str:
    return f"c{part.kind}{8 * part.itemsize}_{'be' if part.str[0] == '>' else 'le'}"


def _dataset(file: Member, skip_checksum: bool, notes: list[str]) -> _Dataset:
    # Not validated against the schema, which recordings often break in fields that do not matter here.
    metadata, name = file.json(), file.name
    stated, datatype = metadata["global"], str(metadata["global"].get("core:datatype"))
    segments: list[dict[str, Any]] = metadata.get("captures") or [{}]
    segments.sort(key=lambda segment: int(segment.get("core:sample_start", 0)))
    if not (kind := re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_[lb]e)?", datatype.lower())):
        raise InputError(f"{name} has the datatype {datatype}: give one of SigMF's, such as ci16_le")
    if kind[1] == "r":
        raise InputError(f"{name} holds real samples ({datatype}): record I and Q, in a type such as ci16_le")
    part = np.dtype(f"{'>' if kind[3] == '_be' else '<'}{kind[2][0]}{int(kind[2][1:]) // 8}")
    channels = int(stated.get("core:num_channels", 1))
    check_integer(f"core:num_channels in {name}", channels, 1, MAX_ANTENNAS)
    if any(segment.get("core:header_bytes") for segment in segments[1:]):
        raise InputError(f"{name} has headers between its samples: write it as a conforming dataset")

    whole = file.beside(stated.get("core:dataset") or PurePosixPath(name).stem + DATA)
    header = int(segments[0].get("core:header_bytes", 0))
    size = whole.size - header - int(stated.get("core:trailing_bytes", 0))
    if size <= 0 or size % (2 * channels * part.itemsize):
        raise InputError(
            f"{whole.name} is truncated: its {whole.size} bytes are no whole number of samples of the {channels} "
            f"channels of {datatype} that {name} describes. Copy it again, or correct those two"
        )
    if not (skip_checksum or whole.has_checksum(stated.get("core:sha512"))):
        raise InputError(
            f"{whole.name} does not have the checksum that {name} states: it is cut short, damaged or edited. "
            "Copy it again, or give --skip-checksum"
        )
    offset = int(stated.get("core:offset", 0))
    places, indices = _segments(segments, offset, name, notes)
    values = {
        key: [float(each[field]) for each in entries if float(each.get(field) or 0) > 0]
        for key, field, entries in (
            ("sample_rate", "core:sample_rate", [stated]),
            ("carrier_frequency", "core:frequency", segments),
        )
    }
    data = whole._replace(offset=whole.offset + header, size=size)
    return _Dataset(data, part, channels, places, indices, offset, values)


def _segments(
    segments: Sequence[dict[str, Any]], offset: int, name: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Where each starts in the file, and in the stream. One with no ``global_index`` follows on without a gap."""
    starts = np.array([int(segment.get("core:sample_start", offset)) for segment in segments])
    # SigMF counts them from core:offset, and some recorders from 0 all the same.
    places = starts - offset * (starts[0] >= offset)
    leads = [offset]
    for segment, place in zip(segments, places, strict=True):
        leads.append(int(segment.get("core:global_index", place + leads[-1])) - place)
    if ((dropped := np.diff(leads[1:], prepend=leads[1])) < 0).any():
        notes.append(f"core:global_index goes back in {name}: no samples are taken to be lost there")
    places[0] = 0
    return places, places + leads[1] + dropped.clip(0).cumsum()
