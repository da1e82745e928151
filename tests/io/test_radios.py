"""SigMF as radios write it: with gaps, late starts, measured values, and metadata that are not quite true."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.cli.commands import failure
from tests.helpers import arrays_of, small
from unfolded_mm.cli.main import main

CLEAN, STARTS = small(4, antennas=12, bits=None), 20 + 50 * np.arange(4)


def stream_of(capture):
    stream = np.full((12, 260), capture.R[0, 0, 0].item(), "c8")
    stream[:, STARTS[:, None] + np.arange(30)] = capture.R.transpose(0, 1)
    return stream


STREAM = stream_of(CLEAN)


def record(samples, segments=({},), name="rec", annotations=(), channels=12, **stated):
    def core(keys):
        return {f"core:{key}": value for key, value in keys.items()}

    np.ascontiguousarray(samples).tofile(f"{name}.sigmf-data")
    metadata = {"global": core({"datatype": "cf32_le", "num_channels": channels} | stated)}
    metadata["captures"] = [core({"sample_start": 0} | segment) for segment in segments]
    Path(f"{name}.sigmf-meta").write_text(json.dumps(metadata | {"annotations": list(map(core, annotations))}))
    return [f"{name}.sigmf-meta"]


def radios(late=lambda m: 0, **segment):
    """A recording for each antenna."""
    segments = ([{key: value(m) for key, value in segment.items()}] for m in range(12))
    return [record(STREAM[m, late(m) :], own, f"rx{m}", channels=1)[0] for m, own in enumerate(segments)]


def collection(paths):
    streams = [{"name": Path(path).stem, "hash": hashlib.sha512(Path(path).read_bytes()).hexdigest()} for path in paths]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    return ["all.sigmf-collection"]


def dropped(place, first=0, stream=STREAM):
    segments = [{"global_index": first}, {"sample_start": place, "global_index": first + place + 7}]
    return record(np.delete(stream, np.s_[place : place + 7], 1).T, [*segments, {"sample_start": 240}])


def edited():
    paths = collection(radios())
    record(STREAM[3], name="rx3", annotations=[{"sample_start": 20}], channels=1)
    return paths


def setup(clean=CLEAN, **changes):
    keys = {key: value for key, value in arrays_of(clean).items() if key != "R"}
    np.savez("setup.npz", **keys | {"frame_starts": STARTS} | changes)
    return "setup.npz"


def late(m):
    return 3 * (m > 8)


WAYS = {
    "a gap between frames": (lambda: dropped(105), {}, "core:global_index"),
    "a counter that had been running": (lambda: dropped(105, 10**9), {}, "as number 0"),
    "starts by that counter": (lambda: dropped(105, 10**9), {"frame_starts": STARTS + 10**9}, "1000000000"),
    "starts that were found in the file": (lambda: dropped(105), {"frame_starts": [20, 70, 113, 163]}, "stored"),
    "a counter that was reset": (
        lambda: record(STREAM.T, [{"global_index": 0}, {"sample_start": 130, "global_index": 0}]),
        {},
        "goes back",
    ),
    "late radios": (lambda: collection(radios(late, global_index=lambda m: 500 + late(m))), {}, "as number 0"),
    "a counter in each radio": (lambda: collection(radios(global_index=lambda m: 10**6 * m)), {}, "stored"),
    "an offset": (lambda: record(STREAM.T, [{"sample_start": 9}], offset=9), {"frame_starts": STARTS + 9}, "number 9"),
    "an offset that starts ignore": (lambda: record(STREAM.T, [{"sample_start": 9}], offset=9), {}, "as number 0"),
    "an offset that segments ignore": (lambda: record(STREAM.T, offset=900), {"frame_starts": STARTS + 900}, "900"),
    "no byte order": (lambda: record(STREAM.T, datatype="cf32"), {}, ""),
    "the other byte order": (lambda: record(STREAM.T.astype(">c8")), {}, "holds cf32_be"),
    "double precision": (lambda: record(STREAM.T.astype("c16")), {}, "holds cf64_le"),
    "single precision": (lambda: record(STREAM.T, datatype="cf64_le"), {}, "holds cf32_le"),
    "one channel after another": (lambda: record(STREAM), {}, "one channel after another"),
    "a long annotation": (lambda: record(STREAM.T, annotations=[{"sample_start": 255, "sample_count": 9}]), {}, ""),
    "a rate in both files": (lambda: record(STREAM.T, sample_rate=1e6 + 2), {"sample_rate": 1e6}, ""),
    "both files of a recording": (lambda: [*record(STREAM.T), "rec.sigmf-data"], {}, ""),
    "carriers apart": (lambda: collection(radios(frequency=lambda m: 1e9 + m % 2 / 4)), {}, "0.25 Hz"),
    "no collection": (radios, {}, "order rx0.sigmf-meta, rx1.sigmf-meta, rx2"),
    "a shell's order": (lambda: sorted(radios()), {}, "order rx0.sigmf-meta, rx1.sigmf-meta, rx2"),
    "an edited member": (edited, {}, "rx3.sigmf-meta was edited"),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_samples_are_those_that_were_received(way):
    save, changes, note = WAYS[way]
    capture = um.load_capture([*save(), setup(**changes)])
    assert np.array_equal(capture.R.numpy(), CLEAN.R.numpy()) and not capture.faults
    assert note in capture.notes[0] if note else not capture.notes


def test_pilots_that_match_no_reading_leave_the_metadata_in_force():
    capture = um.load_capture([*record(STREAM.T), setup(D=CLEAN.D.numpy().conj())])
    assert torch.equal(capture.R, CLEAN.R) and not capture.notes


@pytest.mark.parametrize("bits", [None, 1])
def test_a_frame_that_a_gap_runs_through_is_named_and_the_others_are_estimated(bits, capsys):
    clean, others = small(4, antennas=12, bits=bits), [1, 2, 3]
    files = [*dropped(30, stream=stream_of(clean)), setup(clean)]
    main(["estimate", *files, "-o", "out.npz", "--estimator", "mm", "--set", "fused=true"])
    result, expected = um.estimate(um.load_capture(files), "mm"), um.estimate(clean[others], "mm")
    for each in (result, um.load_estimate("out.npz")):
        assert torch.allclose(each.channels[others], expected.channels, atol=1e-3) and not each.channels[0].any()
    (fault,) = result.faults
    assert "pilots in frame 0," in fault and f"FAULT: {fault}" in capsys.readouterr().err.splitlines()


def test_later_faults_keep_the_frames_numbers():
    stream = STREAM.copy()
    stream[:, STARTS[2] : STARTS[3]] = 0
    assert "all zero in frame 2," in um.estimate(um.load_capture([*dropped(30, 0, stream), setup()]), "mm").faults[1]


@pytest.mark.parametrize(
    ("save", "cause"),
    [
        (lambda: collection(radios(frequency=lambda m: 1e9 + 1e6 * m)), "carrier_frequency differs by"),
        (lambda: record(STREAM.T) + record(STREAM.T, name="next", offset=260), "follow each other"),
        (lambda: record(STREAM.T[:150]), "frame 3 is past the end"),
    ],
)
def test_what_is_no_recording_of_one_array(save, cause):
    with pytest.raises(um.InputError, match=cause):
        um.load_capture([*save(), setup()])


def test_a_counter_is_not_blamed_for_a_mistake_in_the_set_up():
    with pytest.raises(um.InputError, match="noise_var is negative"):
        um.load_capture([*dropped(105, 10**9), setup(noise_var=-1)])


def test_the_checksum_can_be_skipped(capsys):
    arguments = "estimate", *record(STREAM.T, sha512="0" * 128), setup(), "-o", "out.npz", "--estimator", "oracle"
    assert "--skip-checksum" in failure(capsys, *arguments)
    main([*arguments, "--skip-checksum"])
    assert torch.equal(um.load_capture(arguments[1:3], skip_checksum=True).R, CLEAN.R)
