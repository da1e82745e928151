import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.cli.commands import failure
from tests.helpers import SMALL_OVERRIDES, arrays_of, run, small
from unfolded_mm.cli.main import main

NAME = "lab run é=1.mat"
MAIN = "from unfolded_mm.cli.main import main; main()"


def test_simulate_then_estimate(capsys):
    main(["simulate", "-o", NAME, "frames=2", *SMALL_OVERRIDES, "scenario.bits=2"])
    main(["estimate", NAME, "-o", "résultat = 1.npz", "--estimator", "mm", "--set", "iterations=30", "prune=false"])
    capture, printed = um.load_capture(NAME), capsys.readouterr().out
    expected = um.estimate(capture, "mm", iterations=30, prune=False)
    assert torch.equal(um.load_estimate("résultat = 1.npz").channels, expected.channels)
    assert f"active: {' '.join(map(str, capture.s[1].nonzero()[:, 0].tolist()))}\n" in printed
    assert f"NMSE {um.score(expected, capture).nmse_db:.2f} dB" in printed


def test_assumptions_are_said():
    arrays = arrays_of(small())
    np.savez("c.npz", Yq=arrays["R"], D=arrays["D"])
    done = run("-c", MAIN, "estimate", "c.npz", "-o", "o.mat", "--map", "R=Yq")
    assert done.stdout.startswith("unfolded_plus") and "NMSE" not in done.stdout
    assert all(f"note: no {key} given" in done.stderr for key in ("thresholds", "noise_var", "g"))


@pytest.mark.parametrize(
    "options, cause",
    [
        (["-o", NAME], "is the input"),
        (["-o", "link.mat"], "is the input"),
        (["-o", "out.txt"], ".npz or .mat"),
        (["-o", f"{NAME}/out.mat"], "cannot write"),
        (["--estimator", "nobody"], "nobody"),
        (["--estimator", "mm", "--set", "iterations=-1"], "iterations"),
        (["--estimator", "mm", "--weights", "w"], "weights"),
        (["--estimator", "oracle", "--map", "s=", "H="], "s is missing"),
        (["--weights", NAME], "safetensors"),
        (["--set", "iterations"], "KEY=VALUE"),
        (["--map", "R=nothing"], "nothing"),
        (["--axes", "R=XY"], "--axes"),
        (["--noise-var", "-1"], "noise_var is negative"),
        (["--array", "5x5"], "array"),
        (["--device", "abacus"], "device"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(options, cause, capsys):
    um.save_capture(NAME, small())
    Path("link.mat").symlink_to(NAME)
    before = Path(NAME).read_bytes()
    assert cause in failure(capsys, "estimate", NAME, "-o", "out.mat", *options)
    assert Path(NAME).read_bytes() == before
    assert not Path("out.mat").exists()


@pytest.mark.parametrize(
    "override, cause", [("colour=1", "colour"), ("frames=10000000", "limit"), ("frames=[", "quote")]
)
def test_bad_overrides_of_simulate(override, cause, capsys):
    assert cause in failure(capsys, "simulate", "-o", "c.npz", override)


@pytest.mark.parametrize(
    "arguments, absent",
    [
        (["--help"], {"torch"}),
        (["estimate", "--help"], {"torch"}),
        (["estimate", "c.npz", "-o", "o.npz"], {"lightning", "hydra", "matplotlib", "tensorboard"}),
    ],
)
def test_what_is_not_imported(arguments, absent):
    um.save_capture("c.npz", small())
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    modules = set(run("-c", f"{code}; {MAIN}", *arguments).stdout.splitlines()[-1].split())
    assert "unfolded_mm" in modules and not absent & modules


def test_a_fault_does_not_look_like_a_note(capsys):
    arrays = arrays_of(small(bits=None))
    np.savez("c.npz", R=arrays["R"], D=arrays["D"].conj(), g=arrays["g"])
    main(["estimate", "c.npz", "-o", "o.npz", "--estimator", "mm", "--adapt", "off"])
    *notes, fault = capsys.readouterr().err.splitlines()
    assert notes and all(note.startswith("note: ") for note in notes)
    assert fault.startswith("FAULT: ") and "conjugate" in fault


OWN = """
import unfolded_mm as um

class Net(um.Estimator):
    def __init__(self, does):
        super().__init__()
        self.does = does

    def forward(self, capture):
        return {"divide": lambda: 1 / 0, "open": lambda: open("absent"), "nothing": lambda: None}[self.does]()
"""


def test_errors_in_a_users_code_keep_their_traceback_and_ours_get_one_line(monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("faulty_net.py").write_text(OWN)
    um.save_capture("c.npz", small())
    command = ["estimate", "c.npz", "-o", "o.npz", "--estimator", "faulty_net.Net"]
    assert "needs the setting does" in failure(capsys, *command)
    assert "must return an Estimate" in failure(capsys, *command, "--set", "does=nothing")
    for does, error in (("divide", ZeroDivisionError), ("open", FileNotFoundError)):
        with pytest.raises(error):
            main([*command, "--set", f"does={does}"])
