"""Results, weights and channel files, and writing them safely."""

import errno
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy.io import loadmat, savemat

import unfolded_mm as um
from tests.helpers import ROOT, distance, small
from unfolded_mm.evaluation.records import load_points
from unfolded_mm.io.channels import ChannelFile
from unfolded_mm.io.weights import WeightFile, shipped_weights
from unfolded_mm.simulation.ranges import SPANS

RESULT = um.estimate(small(), "unfolded")
VECTORS = small(40, activity=1.0, devices=5).H.mT.flatten(0, 1).numpy()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_results_round_trip(suffix):
    um.save_estimate(f"new folder/out.{suffix}", RESULT)
    loaded = um.load_estimate(f"new folder/out.{suffix}")
    assert all(
        torch.equal(getattr(loaded, key), getattr(RESULT, key)) for key in ("channels", "active", "llr", "redone")
    )


def test_mat_results_have_the_frame_axis_last():
    um.save_estimate("out.mat", RESULT)
    saved = loadmat("out.mat")
    assert np.array_equal(saved["H_hat"][:, :, 2], RESULT.channels[2].numpy())
    assert saved["s_hat"].shape == saved["llr"].shape == (50, 3)


@pytest.mark.parametrize(
    "failure, raised", [(OSError(errno.ENOSPC, "No space left"), um.InputError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_failed_write_leaves_the_earlier_file_whole(failure, raised, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise failure

    Path("out.npz").write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(raised):
        um.save_estimate("out.npz", RESULT)
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"out.npz": b"earlier"}


@pytest.mark.parametrize("name", ["unfolded", "unfolded_plus"])
def test_shipped_weights_are_small_and_state_their_ranges(name):
    file = WeightFile(shipped_weights(name))
    network, ranges = file.stack(), file.ranges
    assert shipped_weights(name).stat().st_size < 10**6
    assert network.architecture.name == name
    assert [ranges[key] for key in SPANS] == [(16, 512), (50, 5000), (8, 400), (0.002, 0.3), (-15, 30)]


def test_bad_weights():
    whole = shipped_weights("unfolded").read_bytes()
    with safetensors.safe_open(shipped_weights("unfolded"), "pt") as file:
        header = json.loads(file.metadata()["unfolded_mm"])
    tensors = safetensors.torch.load(whole)

    def saved(tensors, **changes):
        return safetensors.torch.save(tensors, {"unfolded_mm": json.dumps(header | changes)})

    torch.save(tensors, "pickled")
    for contents, cause in [
        (b"", "damaged"),
        (whole[:-10], "damaged"),
        (Path("pickled").read_bytes(), "not an unfolded_mm"),
        (safetensors.torch.save(tensors), "not an unfolded_mm"),
        (saved(tensors, format_version=99), "version 99"),
        (saved(tensors, architecture={"layers": 10**9}), "layers"),
        (saved({name: value * torch.nan for name, value in tensors.items()}), "NaN"),
    ]:
        Path("w.safetensors").write_bytes(contents)
        with pytest.raises(um.InputError, match=cause):
            WeightFile("w.safetensors").stack()


def test_files_of_format_1_still_open():
    folder = ROOT / "tests" / "released"
    for suffix in ("npz", "mat"):
        capture, stored = (
            um.load_capture(folder / f"capture_1.{suffix}"),
            um.load_estimate(folder / f"result_1.{suffix}"),
        )
        assert distance(um.estimate(capture, weights=folder / "weights_1.safetensors").channels, stored.channels) < 1e-3
    assert load_points(folder)[0].outcomes["mm"].score.frames == 2


def test_channel_files_in_either_order_and_any_format():
    np.save("rows.npy", VECTORS)
    np.savez("named.npz", H=1e-6 * VECTORS.T, positions=np.ones((200, 3)))
    savemat("cube.mat", {"H": VECTORS.reshape(20, 10, 24).swapaxes(1, 2)})
    clean = ChannelFile(path="rows.npy").load()["test"].vectors
    assert torch.allclose(clean.abs().square().mean(1), torch.ones(40))
    for file in (ChannelFile(path="named.npz", key="H"), ChannelFile(path="cube.mat", antenna_axis=1)):
        assert torch.allclose(file.load()["test"].vectors, clean, atol=1e-5)
    for path, option in (("named.npz", "key"), ("cube.mat", "antenna_axis")):
        with pytest.raises(um.InputError, match=f"channel_file.{option}"):
            ChannelFile(path=path).load()


def test_zero_and_repeated_vectors_are_dropped_and_counted():
    np.save("h.npy", np.concatenate([0 * VECTORS[:7], VECTORS, VECTORS[:3]]))
    with pytest.warns(um.EstimationWarning, match="200 channel vectors.*7 all-zero and 3 repeated"):
        splits = ChannelFile(path="h.npy", normalise="mean").load()
    power = torch.cat([bank.vectors for bank in splits.values()]).abs().square().mean(1)
    assert float(power.mean()) == pytest.approx(1, abs=0.02)
    assert power.std() > 0.1
