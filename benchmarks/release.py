"""NMSE and detection errors beside those of the last release, on the same frames of the sweeps that the manual reports.

    python -m benchmarks release [GROUP ...]

With no groups, all but `mismatch` and `impaired`.
A row that needs Sionna is skipped without it. The release's figures are in
release.csv. Its CPU seconds show only which rows are slow: to compare times, run both on one machine. To write the
figures, run this file against a checkout of the release:

    PYTHONPATH=RELEASE RELEASE/.venv/bin/python benchmarks/release.py --save [GROUP ...]
"""

import argparse
import csv
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import unfolded_mm as um
from benchmarks import mismatch, receivers
from unfolded_mm.estimators.score import Score
from unfolded_mm.io.channels import ChannelFile
from unfolded_mm.simulation.impairments import Impairments
from unfolded_mm.simulation.seeds import generator

REFERENCE = Path(__file__).with_suffix(".csv")
DEFAULT = "unfolded_plus"
COUNTS = ("misses", "false_alarms", "faults", "corrected")
COLUMNS = ("group", "point", "estimator", "nmse_db", *COUNTS, "cpu_seconds", "best_rival_db")
# A row is worse if its NMSE has risen by more than the first, and behind if the best rival leads by over the second.
WORSE_DB, BEHIND_DB = 0.1, 0.3

SHORT, LONG = {"pilot_length": 40, "bits": 2}, {"pilot_length": 100, "bits": 3}
LENGTHS = {"T=40, 2 bits": SHORT, "T=100, 3 bits": LONG}


class Case(NamedTuple):
    """One row. ``rivals`` are run only when the reference is written."""

    point: str
    captures: Callable[[], Iterable[um.Capture]]
    estimator: str = DEFAULT
    rivals: Sequence[str] = ()
    needs_sionna: bool = False


def case(point: str, keys: dict[str, Any], frames: int, cells: int = 1, estimator: str = DEFAULT) -> Case:
    """``cells`` captures of ``frames`` frames, with the seeds that ``evaluate`` uses."""

    def captures() -> Iterator[um.Capture]:
        for cell in range(cells):
            yield um.simulate(um.Scenario(**keys), frames, generator(0, "evaluate", cell))

    return Case(point, captures, estimator, needs_sionna=keys.get("channel") in ("uma", "umi"))


def headline() -> Iterator[Case]:
    points = {
        "T=100, 3 bits": {},
        "T=100, 1 bit": {"bits": 1},
        "T=40, 2 bits": SHORT,
        "T=20, 2 bits": {"pilot_length": 20, "bits": 2},
        "T=100, 3 bits, no power control": {"power_control": "none"},
    }
    for point, keys in points.items():
        yield from (case(point, keys, 8, 4, estimator) for estimator in ("mm", "unfolded", DEFAULT))


def few_paths() -> Iterator[Case]:
    models = {
        "4 paths": {"channel": "clusters"},
        "1 path": {"channel": "clusters", "clusters": 1},
        "rician": {"channel": "rician"},
    }
    for name, model in models.items():
        for point, keys in LENGTHS.items():
            yield case(f"{name}, {point}", keys | model | {"antennas": 64}, 16, 2)


def channels() -> Iterator[Case]:
    for name in ("urban_macro_8", "suburban_macro", "urban_macro_15", "urban_micro", "clusters", "rician", "rayleigh"):
        yield case(name, SHORT | {"channel": name}, 16)


def detection() -> Iterator[Case]:
    yield case("T=16, 1 bit", {"pilot_length": 16, "bits": 1}, 8, 6)
    yield case("T=24, 2 bits, -15 dB", {"pilot_length": 24, "bits": 2, "snr_db": -15}, 8, 6)
    yield case("T=40, 2 bits, no power control", SHORT | {"power_control": "none"}, 8, 6)


def tr38901() -> Iterator[Case]:
    for name in ("uma", "umi"):
        for rows in (1, 8):
            keys = SHORT | {"channel": name, "antennas": 64, "array_rows": rows}
            yield case(f"{name}, {rows} x {64 // rows}", keys, 16, 2)


def near_field() -> Iterator[Case]:
    """With partial-DFT pilots."""
    keys = {"channel": "near_field", "antennas": 512, "devices": 500, "snr_db": 5, "bits": 2, "quantiser": "uniform"}
    for length in (100, 50):
        pilots = np.fft.fft(np.eye(500))[:, generator("near field").permutation(500)[:length]]
        yield case(f"M=512, T={length}", keys | {"pilot_length": length, "pilots": pilots}, 4)


OFDM = {"antennas": 64, "subcarriers": 48, "timing_error": 1e-6, "pilot_length": 4, "bits": 2}


def ofdm() -> Iterator[Case]:
    for name in ("urban_macro_8", "uma"):
        yield case(f"{name}, T=4, 2 bits", OFDM | {"channel": name}, 8)
        yield case(f"{name}, T=2, 2 bits", OFDM | {"channel": name, "pilot_length": 2}, 8)
        yield case(f"{name}, T=4, 1 bit", OFDM | {"channel": name, "bits": 1}, 8)
    yield case("umi, T=4, 2 bits", OFDM | {"channel": "umi"}, 8)


def nr() -> Iterator[Case]:
    keys = {"antennas": 32, "devices": 64, "channel": "urban_micro", "max_delay": 2e-6, "pilot_length": 2}
    yield case("SRS", keys | {"pilots": "srs", "subcarriers": 96, "comb": 2}, 4)
    yield case("PRACH", keys | {"pilots": "prach", "subcarriers": 139}, 4)
    yield case("DM-RS", keys | {"pilots": "dmrs", "subcarriers": 96}, 4)


def general() -> Iterator[Case]:
    """The points of ``experiment=ablation_general`` that ``nr`` and ``sites`` do not have."""
    yield case("rayleigh, T=40, 1 bit", SHORT | {"antennas": 64, "channel": "rayleigh", "bits": 1}, 16)


def arrays() -> Iterator[Case]:
    """Of 64 ports."""
    port, zero = np.arange(64), np.zeros(64)
    ring = 64 / (4 * np.pi) * np.exp(2j * np.pi * port / 64)
    row, column, slant = np.indices((4, 8, 2)).reshape(3, -1)
    stated = {
        "ring": {"antenna_positions": np.stack((ring.real, ring.imag, zero), 1)},
        "4 x 8 pairs": {"antenna_positions": np.stack((zero, column / 2, 0.8 * row), 1), "antenna_polarisation": slant},
        "four lines": {"antenna_positions": np.stack((zero, port % 16 / 2, zero), 1), "antenna_panel": port // 16},
    }
    for name, array in stated.items():
        yield case(f"{name}, urban_macro_8, T=40, 2 bits", SHORT | array | {"antennas": 64}, 8)
        for point, keys in LENGTHS.items():
            yield case(f"{name}, uma, {point}", keys | array | {"antennas": 64, "channel": "uma"}, 8)


def sites() -> Iterator[Case]:
    """Each cell of ``shared_angles`` is another site, and only some are worth learning."""
    room = mismatch.ODD_CHANNELS["a room"](generator("a room"))
    for point, keys in (LENGTHS | {"T=100, 1 bit": {"bits": 1}}).items():
        yield case(f"shared_angles, {point}", keys | {"antennas": 64, "channel": "shared_angles"}, 16, 4)
        yield case(f"a room, {point}", keys | {"antennas": 64, "channel": room}, 16)


def impairments() -> Iterator[Case]:
    for point, keys in receivers.POINTS.items():
        for name, (faults, frames) in receivers.CASES.items():
            yield case(f"{name}; {point}", keys | faults, frames, 4 if frames == 1 else 1)
    together = {key: value for key, value in receivers.CASES["together"][0].items() if key != "power_error_db"}
    yield case("OFDM, together", OFDM | together, 4)
    yield case("OFDM, 1 us early", OFDM | {"timing_advance": 1e-6}, 4)
    yield case("OFDM, antenna delays", OFDM | {"antenna_delay": 1 / (48 * 30e3)}, 4)


def odd_captures() -> Iterator[Case]:
    """The first half of the captures of ``python -m benchmarks mismatch``."""
    for index in range(mismatch.CAPTURES // 2):
        drawn, capture = mismatch.drawn(("mismatch, for evaluation", index))
        point = "{}: {pilots}, {channel}, M={antennas}, T={pilot_length}, {bits} bit, {snr_db} dB".format(
            index, **drawn
        )
        yield Case(point, partial(list, [capture]), rivals=mismatch.RIVALS, needs_sionna=drawn["channel"] == "3GPP")


def impaired(seed: tuple[str, int]) -> tuple[dict, um.Capture]:
    """A capture at a random point with one to three random impairments, and its keys. One in six is OFDM."""
    rng = generator(*seed)

    def one_of(*values):
        return values[rng.integers(len(values))]

    faults = [
        {"phase_error_deg": one_of(5, 15, 40, "random"), "gain_error_db": one_of(0, 1, 3)},
        {"dead_antennas": one_of(1, 2, 4)},
        {"dc_offset_db": one_of(-20, -12, -5)},
        {"frequency_offset_cycles": one_of(0.15, 0.4, 1)},
    ]
    keys = {"antennas": one_of(32, 64, 64, 128), "bits": one_of(1, 2, 2, 3, 4), "snr_db": one_of(0, 10, 10, 20)}
    keys["channel"] = one_of("urban_macro_8", "urban_macro_15", "urban_micro", "suburban_macro", "clusters", "rician")
    if rng.integers(6):
        keys |= {"devices": one_of(100, 200), "pilot_length": one_of(30, 40, 60, 100)}
        keys["array_rows"] = one_of(1, 1, 1, 4)
        faults += [{"power_error_db": one_of(4, 8)}, {"interferers": one_of(1, 3), "interferer_db": one_of(0, 6)}]
    else:
        keys |= {"antennas": 32, "devices": 60, "pilot_length": one_of(2, 4, 6), "subcarriers": one_of(24, 48)}
        faults += [{"timing_advance": one_of(1e-6, -2e-6)}, {"antenna_delay": 1 / (keys["subcarriers"] * 30e3)}]
    for index in rng.permutation(len(faults))[: one_of(1, 1, 2, 3)]:
        keys |= faults[index]
    frames = one_of(1, 4, 8, 8)
    return keys | {"frames": frames}, um.simulate(um.Scenario(**keys), frames, rng)


def impaired_captures() -> Iterator[Case]:
    for index in range(mismatch.CAPTURES):
        keys, capture = impaired(("impaired, as reported", index))
        faults = [key for key in keys if hasattr(Impairments, key)]
        yield Case(f"{index}: {' '.join(faults)}", partial(list, [capture]))


def from_files(paths: Sequence[Path]) -> Iterator[Case]:
    """Measured or ray-traced channels, which go by their file's name."""
    for path in paths:
        bank = ChannelFile(path=str(path)).load()["test"]
        for point, keys in LENGTHS.items():
            yield case(f"{path.stem}, {point}", keys | {"antennas": bank.antennas, "channel": bank}, 16)


_SWEEPS = headline, few_paths, channels, detection, tr38901, near_field, ofdm, nr, general, arrays, sites, impairments
GROUPS: dict[str, Callable[[], Iterator[Case]]] = {each.__name__: each for each in _SWEEPS}
GROUPS |= {"mismatch": odd_captures, "impaired": impaired_captures}


def measured(case: Case, model: um.Estimator, rivals: Sequence[str]) -> dict[str, Any]:
    """``faults`` and ``corrected`` count the captures that had a fault, or were corrected for an impairment."""
    total, faults, corrected, seconds = Score(), 0, 0, 0.0
    others = dict.fromkeys(rivals, Score())
    for capture in case.captures():
        start = time.process_time()
        result = um.estimate(capture, model)
        seconds += time.process_time() - start
        total += um.score(result, capture)
        faults += bool(result.faults)
        corrected += any("found and corrected" in note for note in result.notes)
        for name in rivals:
            others[name] += um.score(um.estimate(capture, name, adapt="off", check=False), capture)
    best = f"{min(score.nmse_db for score in others.values()):.3f}" if rivals else ""
    figures = f"{total.nmse_db:.3f}", total.misses, total.false_alarms, faults, corrected, f"{seconds:.2f}", best
    return dict(zip(COLUMNS[3:], figures, strict=True))


def compared(old: dict[str, Any], new: dict[str, Any]) -> str:
    """One line, with the counts that are not zero."""
    before, now = float(old["nmse_db"]), float(new["nmse_db"])
    line = f"{before:7.2f} -> {now:6.2f}  {now - before:+5.2f}{' WORSE' if now - before > WORSE_DB else '':6}"
    line += f"  {old['cpu_seconds']:>5} -> {new['cpu_seconds']:>5} s"
    if old["best_rival_db"]:
        line += f"  lead over rivals {float(old['best_rival_db']) - now:+.2f}"
    return line + "".join(f"  {key} {old[key]} -> {new[key]}" for key in COUNTS if int(old[key]) or int(new[key]))


def summary(pairs: Sequence[tuple[dict[str, Any], dict[str, Any]]]) -> str:
    """Of rows as the release gave them and as they are now."""
    changes = [float(new["nmse_db"]) - float(old["nmse_db"]) for old, new in pairs]
    line = f"{len(pairs)} rows: median {statistics.median(changes):+.2f} dB, worst {max(changes):+.2f} dB"
    line += f", mean {statistics.mean(changes):+.2f} dB"
    line += "".join(f", {sum(change > db for change in changes)} worse by over {db} dB" for db in (WORSE_DB, 1))
    for key in (*COUNTS, "cpu_seconds"):
        line += f", {key} " + " -> ".join(
            f"{sum(float(row[key]) for row in rows):.0f}" for rows in zip(*pairs, strict=True)
        )
    if pairs[0][0]["best_rival_db"]:
        losses = np.array([[float(row["nmse_db"]) - float(pair[0]["best_rival_db"]) for row in pair] for pair in pairs])
        line += ", behind the best rival by over {} dB {} -> {}".format(BEHIND_DB, *(losses > BEHIND_DB).sum(0))
    return line


def _load(path: Path) -> dict[tuple[str, ...], dict[str, Any]]:
    if not path.exists():
        return {}
    with path.open(newline="") as file:
        return {tuple(row[key] for key in COLUMNS[:3]): row for row in csv.DictReader(file)}


def _save(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("release", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--match", default="", metavar="REGEX", help="only the rows whose 'point estimator' matches")
    parser.add_argument("--weights", help=f"in place of the shipped ones of {DEFAULT}")
    parser.add_argument("--files", nargs="+", type=Path, default=[], help="files of channels, as a further group")
    parser.add_argument("--reference", type=Path, default=REFERENCE, help="the file of the release's rows")
    parser.add_argument("--save", action="store_true", help="keep these rows as the release's")
    options = parser.parse_args(arguments)
    if not GROUPS.keys() >= set(options.groups):
        parser.error(f"choose among {', '.join(GROUPS)}")
    return options


def release(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    reference = _load(options.reference)
    warnings.simplefilter("ignore", um.EstimationWarning)
    groups = {name: GROUPS[name] for name in options.groups or ([] if options.files else list(GROUPS)[:-2])}
    groups |= {"files": partial(from_files, options.files)} if options.files else {}
    models = {name: um.build_estimator(name) for name in ("mm", "unfolded")}
    models[DEFAULT] = um.build_estimator(DEFAULT, weights=options.weights)
    for model in models.values():  # loading the kernels is no part of a row's time
        um.estimate(um.simulate(), model)
    print(f"{Path(um.__file__).parent}: NMSE in dB and CPU seconds, release -> now")
    for group, cases in groups.items():
        print(f"\n{group}")
        pairs = []
        for each in cases():
            key, title = (group, each.point, each.estimator), f"{each.point} {each.estimator}"
            if not re.search(options.match, title) or (each.needs_sionna and not find_spec("sionna")):
                continue
            row = dict(zip(COLUMNS, key, strict=False))
            row |= measured(each, models[each.estimator], each.rivals if options.save else ())
            if options.save:
                reference[key] = row
                _save(options.reference, reference.values())
            if key in reference:
                pairs.append((reference[key], row))
            shown = compared(reference[key], row) if key in reference else f"    n/a -> {float(row['nmse_db']):6.2f}"
            print(f"{title.removesuffix(DEFAULT):58}{shown}", flush=True)
        if pairs:
            print(summary(pairs))


if __name__ == "__main__":
    release()
