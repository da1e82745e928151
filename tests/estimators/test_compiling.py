"""What the kernels compile to on each kind of CPU, and their cache."""

import json
import os
import pickle
import platform
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import unfolded_mm as um
from tests.assembly import scalar_loops
from tests.helpers import ROOT, run, small
from unfolded_mm.operations import kernels

on_x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="it reads x86 assembly")
SOURCE = """
from unfolded_mm.operations.kernels import Kernel, helper

FACTOR = {}

@helper
def factor():
    return FACTOR

@Kernel
def scale(x):
    x[0] *= factor()
"""


@on_x86
@pytest.mark.parametrize("cpu", [None, "haswell", "znver3"])
def test_every_kernel_is_vectorised(cpu):
    um.estimate(small(1)), um.estimate(small(1, fine_antennas=4))
    modules = [module for name, module in sys.modules.items() if name.startswith("unfolded_mm.operations.")]
    every = [value for module in modules for value in vars(module).values() if isinstance(value, kernels.Kernel)]
    # One signature each: processes that cache two of one kernel at once can mix them up.
    wanted = [(each.function.__module__, each.function.__name__, *each.compiled.signatures) for each in every]
    Path("wanted").write_bytes(pickle.dumps(wanted))
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""} if cpu else {}
    faults = json.loads(run("-m", "tests.assembly", Path("wanted").resolve(), cwd=ROOT, env=os.environ | target).stdout)
    assert len(faults) == len(every) >= 3 and {name: found for name, found in faults.items() if found} == {}


@on_x86
def test_a_polynomial_in_a_loop_is_found_to_be_scalar():
    def horner(coefficients, x):
        for i in range(len(x)):
            value = np.float32(0)
            for coefficient in coefficients:
                value = value * x[i] + coefficient
            x[i] = value

    faults = scalar_loops(horner, (numba.float32[::1],) * 2)
    assert faults[0].startswith("not vectorised") and "assembly" in faults[-1]


def loaded(factor):
    """The kernel as a new process would import it, with the file's date and size as they were."""
    path, names = Path("scaling.py").resolve(), {"__name__": __name__}
    path.write_text(SOURCE.format(factor))
    os.utime(path, (1e9, 1e9))
    exec(compile(path.read_text(), str(path), "exec"), names)
    return names["scale"]


def result_and_hits(kernel):
    kernel(x := np.ones(1))
    return x[0], sum(kernel.compiled.stats.cache_hits.values())


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def test_an_edit_under_a_running_process_does_not_poison_the_cache(cache):
    running, edited = loaded(2), loaded(3)
    assert [result_and_hits(each) for each in (running, edited, loaded(3))] == [(2, 0), (3, 0), (3, 1)]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_repaired(cache, ending, kept):
    result_and_hits(loaded(2))
    (path,) = cache.rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [result_and_hits(loaded(2)) for _ in range(2)] == [(2, 0), (2, 1)]


def test_a_full_disk_costs_only_time(cache, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.caching.Cache.save_overload", full)
    assert result_and_hits(loaded(2)) == (2, 0)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_of_compiling_but_not_of_loading(cache, monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for compiles in (True, False):
        kernels._announcer.cache_clear()
        result_and_hits(loaded(2))
        assert ("compiling" in capsys.readouterr().err) == (terminal and compiles)


@pytest.mark.parametrize(("options", "loads"), [([], False), (["--set", "fused=true"], True)])
def test_a_command_on_a_small_file_does_without_kernels(options, loads):
    um.save_capture("in.npz", small())
    code = "import sys; from unfolded_mm.cli.main import main; main(); print('numba' in sys.modules)"
    assert run("-c", code, "estimate", "in.npz", "-o", "out.npz", *options).stdout.split()[-1] == str(loads)
