"""Streams and SigMF recordings, made by py3gpp's modulator and by the sigmf library."""

import json
import tarfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sigmf
import torch
from py3gpp import nrCarrierConfig, nrOFDMModulate
from scipy.io import savemat

import unfolded_mm as um
from tests.cli.commands import failure
from tests.helpers import SMALL_OVERRIDES, arrays_of, distance, small
from unfolded_mm.cli import estimation
from unfolded_mm.cli.main import main

M, N, P, S, RATE, CARRIER, PLACES = 16, 12, 48, 128, 3.84e6, 3.5012345e9, [2, 7, 11]
BINS = np.r_[-24:24]


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def slots(delays=(0, 1, 2), cycles=0.0, frames=2):
    """NR slots with payload around the pilots, through paths of whole samples: the stream, the set-up and offsets."""
    rng = np.random.default_rng(5)
    D, H, stream = rng.choice([1, 1j, -1, -1j], (N, 3, P)), np.zeros((frames, M, N, P), complex), []
    carrier, offsets = nrCarrierConfig(NSizeGrid=4, SubcarrierSpacing=30), rng.uniform(-1, 1, (frames, N)) * cycles
    for frame in range(frames):
        received = 0
        for device in rng.permutation(N)[:3]:
            grid = rng.choice([1, 1j, -1, -1j], (P, 14))
            grid[:, PLACES] = D[device].T
            sent, info = nrOFDMModulate(carrier, grid, scs=30, SampleRate=RATE, CarrierFrequency=CARRIER)
            middles = np.cumsum(info["SymbolLengths"]) - (S + 1) / 2
            time = (np.arange(len(sent)) - middles[PLACES].mean()) / info["SymbolLengths"].mean()
            sent = sent * S**0.5 * np.exp(2j * np.pi * offsets[frame, device] * time)
            for delay in delays:
                path = normal(rng) * np.exp(1j * np.pi * rng.uniform(-0.7, 0.7) * np.arange(M)) / len(delays) ** 0.5
                received = received + np.outer(path, np.roll(sent, delay))
                H[frame, :, device] += np.outer(path, np.exp(-2j * np.pi * BINS * delay / S))
        stream.append(np.pad(received, ((0, 0), (37, 0))))
    starts, stream = 37 + stream[0].shape[1] * np.arange(frames), np.concatenate(stream, axis=1)
    setup = {"D": D, "H": H, "g": np.ones(N), "noise_var": 0.01, "activity_ratio": 0.25, "subcarrier_spacing": 30e3}
    setup |= {"subcarriers": BINS, "frame_starts": starts, "pilot_symbols": PLACES, "phase_compensation": True}
    setup["cyclic_prefix"] = info["CyclicPrefixLengths"]
    return stream + 0.1 * normal(rng, *stream.shape), setup, offsets


def record(stream, name="rec", datatype="cf32_le", rate=RATE):
    parts = np.stack((stream.real.T, stream.imag.T), axis=-1)
    parts.astype(sigmf.sigmffile.dtype_info(datatype)["component_dtype"]).tofile(f"{name}.sigmf-data")
    stated = {"core:datatype": datatype, "core:sample_rate": rate, "core:num_channels": len(stream)}
    recording = sigmf.SigMFFile(data_file=f"{name}.sigmf-data", global_info=stated)
    recording.add_capture(0, {"core:frequency": CARRIER})
    recording.tofile(f"{name}.sigmf-meta", overwrite=True)
    return recording


def nmse(capture, **options):
    return um.score(result := um.estimate(capture, **options), capture).nmse_db, result


def test_nr_slots_give_their_channels():
    stream, setup, _ = slots()
    assert len(set(setup["cyclic_prefix"])) == 2
    record(stream)
    savemat("setup.mat", setup | {"H": np.moveaxis(setup["H"], 0, -1)})
    capture = um.load_capture(["rec.sigmf-meta", "setup.mat"])
    error, result = nmse(capture, strict=True)
    assert error < -33 and torch.equal(result.active, capture.s)
    direct = um.Capture(stream=stream, sample_rate=RATE, carrier_frequency=CARRIER, **setup)
    assert distance(capture.R, direct.R) < 1e-6 and distance(capture.D, direct.D) < 1e-6
    # Frames that were cut by hand take the same keys, and a saved capture keeps what they mean.
    del setup["frame_starts"]
    np.savez("cut.npz", R=direct.R.numpy(), carrier_frequency=CARRIER, **setup)
    um.save_capture("saved.mat", um.load_capture("cut.npz"))
    again = um.load_capture("saved.mat")
    assert distance(again.D, direct.D) < 1e-9 and torch.allclose(again.times, direct.times)


def test_the_window_opens_before_early_paths_and_leaves_h_as_it_is():
    stream, setup, _ = slots(delays=(-3, 0, 1))
    error, result = nmse(um.Capture(stream=stream, fft_size=S, carrier_frequency=CARRIER, **setup), strict=True)
    assert error < -34 and result.delay_window[0] == pytest.approx(-3 / RATE, abs=0.6 / RATE)


def test_frequency_offsets_follow_the_symbols_real_times():
    stream, setup, offsets = slots(cycles=0.02)
    capture = um.Capture(stream=stream, fft_size=S, carrier_frequency=CARRIER, **setup)
    error, result = nmse(capture)
    assert error < -30 and np.abs(result.frequency_offset.numpy() - offsets)[capture.s].max() < 5e-4


@pytest.mark.parametrize("spacing", [30e3, None])
def test_the_phase_term_counts_nominal_time_whatever_rate_was_measured(spacing):
    stream, setup, _ = slots()
    keys = setup | {"stream": stream, "fft_size": S, "carrier_frequency": CARRIER}
    measured = um.Capture(**keys | {"subcarrier_spacing": spacing}, sample_rate=RATE + 0.5)
    assert distance(measured.D, um.Capture(**keys).D) < 1e-6


def test_a_stream_that_is_a_tensor_is_cut_where_it_lies():
    stream, setup, _ = slots(delays=(-3, 0, 1))
    keys, tensor = setup | {"fft_size": S, "carrier_frequency": CARRIER}, torch.tensor(stream, requires_grad=True)
    capture = um.Capture(stream=tensor, **keys)
    # A copy by way of numpy, and so of the CPU, would have lost the gradient.
    assert capture.R.requires_grad and torch.equal(capture.R, um.Capture(stream=stream, **keys).R)


def test_half_integer_subcarriers_as_in_lte():
    rng, bins, time = np.random.default_rng(0), np.r_[-12:12] + 0.5, np.arange(-4, 32)
    D, paths = rng.choice([1, 1j, -1, -1j], (N, 3, 24)), normal(rng, M, N, 1) * (np.arange(N) < 2)[:, None]
    H = paths * np.exp(-2j * np.pi * bins / 32)
    stream = (np.einsum("mnp,ntp->mtp", H, D) @ np.exp(2j * np.pi * np.outer(bins, time) / 32) / 32**0.5).reshape(M, -1)
    keys = {"subcarriers": bins, "subcarrier_spacing": 15e3, "fft_size": 32, "cyclic_prefix": 4, "H": H}
    capture = um.Capture(stream=stream + 0.03 * normal(rng, *stream.shape), D=D, g=1, noise_var=1e-3, **keys)
    um.save_capture("lte.npz", capture)
    assert nmse(saved := um.load_capture("lte.npz"), strict=True)[0] < -35 and saved.subcarriers.tolist() == list(bins)


def counts(datatype="ci16_le"):
    rng = np.random.default_rng(1)
    stream = rng.integers(-100, 100, (4, 50, 2)) @ [1, 1j] + ("u" in datatype) * (128 + 128j)
    np.savez("setup.npz", D=normal(rng, 6, 10), frame_starts=[3, 20], pilot_symbols=np.arange(0, 20, 2))
    return stream, np.stack((stream[:, 3:23:2], stream[:, 20:40:2]))


@pytest.mark.parametrize("datatype", ["ci8", "cu8", "ci16_le", "ci16_be", "cu16_le", "ci32_le", "cf32_be", "cf64_le"])
def test_each_type_gives_the_values_as_recorded(datatype):
    stream, R = counts(datatype)
    record(stream, datatype=datatype)
    assert np.array_equal(um.load_capture(["rec.sigmf-meta", "setup.npz"]).R.numpy(), R)


def test_archives_collections_and_other_formats():
    stream, R = counts()
    for ending in ("sigmf", "sigmf.gz", "sigmf.zip"):
        record(stream).tofile(f"whole.{ending}")
    names = [f"antenna{number}" for number in (9, 10, 2, 1)]
    for name, row in zip(names, stream, strict=True):
        record(row[None], name, "ci16_le")
    sigmf.SigMFCollection([f"{name}.sigmf-meta" for name in names]).tofile("array.sigmf-collection")
    with tarfile.open("array.sigmf", "w") as archive:
        for path in [*Path().glob("antenna*"), Path("array.sigmf-collection")]:
            archive.add(path, f"array/{path}")
    savemat("stream.mat", {"stream": stream})
    np.savez("parts.npz", I=stream.real.T, Q=stream.imag.T)
    for file in ("whole.sigmf", "whole.sigmf.gz", "whole.sigmf.zip", "array.sigmf-collection", "array.sigmf"):
        assert np.array_equal(um.load_capture([file, "setup.npz"]).R.numpy(), R), file
    assert np.array_equal(um.load_capture(["setup.npz", "stream.mat"]).R.numpy(), R)
    assert np.array_equal(um.load_capture(["parts.npz", "setup.npz"], names={"stream": "I,Q"}).R.numpy(), R)


def test_a_long_recording_is_not_read_whole():
    stream, R = counts()
    record(np.pad(stream, ((0, 0), (0, 10**6))), datatype="ci16_le")
    um.load_capture(["rec.sigmf-meta", "setup.npz"])
    tracemalloc.start()
    capture, peak = um.load_capture(["rec.sigmf-meta", "setup.npz"]), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(capture.R.numpy(), R) and peak < Path("rec.sigmf-data").stat().st_size / 20


def cut_short():
    Path("rec.sigmf-data").write_bytes(Path("rec.sigmf-data").read_bytes()[:-5])


def flip_a_byte():
    Path("rec.sigmf-data").write_bytes(b"\x55" + Path("rec.sigmf-data").read_bytes()[1:])


def real_samples():
    text = json.loads(Path("rec.sigmf-meta").read_text())
    Path("rec.sigmf-meta").write_text(json.dumps(text | {"global": text["global"] | {"core:datatype": "rf32_le"}}))


@pytest.mark.parametrize(
    ("damage", "changes", "named"),
    [
        (cut_short, {}, "is truncated"),
        (flip_a_byte, {}, "checksum"),
        (real_samples, {}, "real samples"),
        (Path("rec.sigmf-data").unlink, {}, "rec.sigmf-data, which rec.sigmf-meta needs, is missing"),
        (None, {"frame_starts": [37, 3000]}, "frame 1 is past the end"),
        (None, {"fft_size": 256}, "contradicts fft_size"),
        (None, {"sample_rate": 2 * RATE}, "sample_rate is given twice"),
        (None, {"R": np.ones((2, 2), complex)}, "given twice"),
        (None, {"pilot_symbols": [2, 7]}, "pilot_symbols has 2 entries"),
        (None, {"cyclic_prefix": [9] * 5}, "cyclic_prefix has 5 entries"),
        (None, {"cyclic_prefix": 2.3e-6}, "whole numbers"),
    ],
)
def test_a_bad_recording_gets_one_line(capsys, damage, changes, named):
    stream, setup, _ = slots()
    record(stream)
    np.savez("setup.npz", **setup | changes)
    damage and damage()
    assert named in failure(capsys, "estimate", "rec.sigmf-meta", "setup.npz", "-o", "out.npz")


@pytest.mark.parametrize("more", [[], ["scenario.subcarriers=12", "scenario.fft_size=16", "scenario.pilot_length=6"]])
def test_a_simulated_recording_in_blocks_is_the_capture(monkeypatch, capsys, more):
    monkeypatch.setattr(estimation, "BLOCK_ENTRIES", 1)
    for output in ("rec.sigmf-meta", "whole.npz"):
        main(["simulate", "-o", output, "frames=17", *SMALL_OVERRIDES, *more])
    sigmf.fromfile("rec.sigmf-meta").validate()
    printed = []
    for files, output in ((["rec.sigmf-meta", "rec.mat"], "blocks.npz"), (["whole.npz"], "one.npz")):
        capsys.readouterr()
        main(["estimate", *files, "-o", output, "--estimator", "oracle"])
        printed.append(capsys.readouterr().out.splitlines()[:-1])
    assert printed[0] == printed[1]
    assert distance(um.load_estimate("blocks.npz").channels, um.load_estimate("one.npz").channels) < 1e-4


def test_a_simulated_recording_spares_a_file_of_its_name(capsys):
    Path("mine.mat").write_text("measurements")
    assert "would replace mine.mat" in failure(capsys, "simulate", "-o", "mine.sigmf-meta", *SMALL_OVERRIDES)
    assert Path("mine.mat").read_text() == "measurements"


def test_a_workspace_keeps_its_own_stream_and_pilot_symbols():
    capture = small()
    np.savez(
        "all.npz",
        **arrays_of(capture),
        unfolded_mm_format=1,
        stream=np.ones(99),
        pilot_symbols=capture.D[0].numpy(),
        **{"a/fft_size": 3.3, "b/fft_size": 4},
    )
    read = um.load_capture("all.npz")
    assert torch.equal(read.R, capture.R) and torch.equal(read.D, capture.D) and read.symbol_times is None
