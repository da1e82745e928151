"""The compiled kernels against the torch code that defines them, and their functions against scipy."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from unfolded_mm.estimators.fused import launch
from unfolded_mm.estimators.fused.grid import FusedGrid
from unfolded_mm.estimators.fused.likelihood import FusedCells
from unfolded_mm.estimators.fused.maths import erfcx, exp, log
from unfolded_mm.estimators.fused.threads import in_shares

import unfolded_mm as um
from tests.helpers import distance, small
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.likelihood import Cells

NAMES = ("unfolded_plus", "unfolded", "mm")
POINTS = {
    "plain": {},
    "1 bit": {"bits": 1},
    "unquantised at high SNR": {"bits": None, "snr_db": 35},
    "near-far, odd sizes": {"power_control": "none", "antennas": 17, "devices": 61, "pilot_length": 23},
    "planar": {"array_rows": 4},
    "one antenna": {"antennas": 1},
    "near field": {"antennas": 96, "channel": "near_field"},
    "unlike antennas": {"fine_antennas": 4, "bits": 1},
    "OFDM": {"subcarriers": 12, "pilot_length": 6, "timing_error": 1e-6},
}


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def assert_alike(fused, plain):
    assert distance(fused.channels, plain.channels) < 1e-4
    assert torch.allclose(fused.llr.asinh(), plain.llr.asinh(), atol=0.01)


@torch.no_grad()
@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("name", NAMES)
def test_every_layer_is_that_of_the_definition(name, point):
    capture, fused, plain = small(**POINTS[point]), um.build_estimator(name), um.build_estimator(name, fused=False)
    layers = list(zip(fused.trace(capture), plain.trace(capture), strict=False))
    for pair in layers:
        assert_alike(*pair)
    assert len(layers) >= 12 and not torch.equal(*(each.channels for each in layers[-1])), "the kernels should run"
    # Processes that cache two signatures of one kernel at once can mix them up.
    assert all(len(kernel.signatures) == 1 for kernel in launch._COMPILED.values())


@torch.no_grad()
@pytest.mark.parametrize("changes", [{}, {"denoiser": 24, "width": 0}, {"denoiser": 5}, {"momentum": False}])
def test_other_architectures_with_random_weights(changes):
    shipped = um.build_estimator("unfolded_plus")
    network, rng = UnfoldedMM(replace(shipped.network.architecture, layers=5, **changes)), torch.Generator()
    for parameter in network.parameters():
        parameter += 0.03 * torch.randn(parameter.shape, generator=rng)
    assert_alike(*(Guarded(network, shipped.ranges, fused=flag)(small()) for flag in (True, False)))


@pytest.mark.parametrize("name", NAMES)
def test_frames_are_shared_among_threads(name, two_threads):
    capture = um.simulate(um.Scenario(), 6)
    assert_alike(um.estimate(capture, name), um.estimate(capture, name, fused=False))
    assert torch.get_num_threads() == 2


def test_every_share_is_done_once_and_errors_come_back(two_threads):
    done = []
    in_shares(lambda share: done.extend(range(*share)), 7, 5)
    assert sorted(done) == list(range(7))
    with pytest.raises(ZeroDivisionError):
        in_shares(lambda share: 1 / (share[1] - 7), 7, 5)


def test_one_estimator_serves_several_threads():
    estimator, captures = um.build_estimator("unfolded_plus"), [small(seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda capture: um.estimate(capture, estimator), captures))
    for capture, result in zip(captures, results, strict=True):
        assert_alike(result, um.estimate(capture, estimator))


@launch.kernel(launch.LIGHT)
def evaluated(frames, x, out):
    for i in range(*frames):
        out[0, i], out[1, i], out[2, i] = exp(x[i, 0]), log(x[i, 1]), erfcx(x[i, 2])


def test_the_functions_against_scipy():
    x = np.stack((np.linspace(-60, 60, 9999), np.logspace(-30, 30, 9999), np.linspace(0, 7.8, 9999)), 1).astype("f")
    evaluated(x, out := np.empty((3, len(x)), "f"))
    x = x.astype(float)
    np.testing.assert_allclose(out[0], np.exp(x[:, 0]), rtol=6e-6)
    np.testing.assert_allclose(out[1], np.log(x[:, 1]), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(out[2], special.erfcx(x[:, 2]), rtol=2e-6)


@pytest.mark.parametrize("half_width", [0.02, 0.5, 3.0, 100.0])
def test_the_likelihood_from_inside_a_cell_to_far_outside(half_width):
    prediction = torch.linspace(-1, 1, 2 * 5 * 201).view(1, 2, 5, 201) * (half_width + 12)
    cell, spread = (
        (0 * prediction, torch.full_like(prediction, half_width)),
        torch.linspace(0.5, 2, 201)[None, None, None],
    )
    fused = FusedCells(*cell, spread, None).derivatives(prediction, spread)
    exact = Cells(*(side.double() for side in cell), spread, None).derivatives(prediction.double(), spread.double())
    assert torch.allclose(fused[0].double(), exact[0], rtol=1e-4, atol=1e-4)
    assert torch.allclose(fused[1].double(), exact[1], atol=5e-3)


@given(st.integers(1, 6), st.integers(1, 9), st.floats(1, 3))
def test_the_grid_at_any_size(rows, columns, oversampling):
    grid, rng = FourierGrid((rows, columns), oversampling), torch.Generator()
    angles, antennas = (torch.randn(2, 2, 3, size, generator=rng) for size in (grid.size, rows * columns))
    assert distance(FusedGrid(grid).to_antennas(angles), grid.to_antennas(angles)) < 1e-5
    assert distance(FusedGrid(grid).to_angles(antennas), grid.to_angles(antennas)) < 1e-5


def test_gradients_and_double_precision_keep_to_torch():
    def fused(capture, *parameters):
        return Problem.of(capture, pilots_of(capture)).with_kernels(parameters).fused

    capture, parameter = small(), torch.ones(1, requires_grad=True)
    assert fused(capture) and not fused(capture, parameter) and not fused(small(dtype=torch.complex128))
    assert not any(fused(capture.updated(**{name: getattr(capture, name) * parameter})) for name in ("R", "D", "g"))
    with torch.no_grad():
        assert fused(capture, parameter)


def test_a_broken_numba_costs_only_time(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.extending", None)
    monkeypatch.setattr(launch, "_numba", launch._numba.__wrapped__)
    with pytest.warns(RuntimeWarning, match="numba cannot be imported"):
        result = um.estimate(small())
    assert torch.equal(result.channels, um.estimate(small(), fused=False).channels)


def test_a_full_disk_costs_only_time(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    @launch.kernel(launch.LIGHT)
    def doubled(frames, x):
        for i in range(*frames):
            x[i] *= 2

    monkeypatch.setattr("numba.core.caching.Cache.save_overload", full)
    doubled(x := np.arange(3.0))
    assert x.tolist() == [0, 2, 4]


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_result_can_be_changed_and_used_by_autograd(dtype):
    result, weight = um.estimate(small(dtype=dtype)), torch.ones((), requires_grad=True)
    (weight * result.llr * result.active * result.channels.abs().sum(1) * result.fit[:, None]).sum().backward()
    result.channels.mul_(2), result.active.logical_not_()
    assert weight.grad.isfinite() and not result.channels.is_inference()
