"""The exact step against dense linear algebra, and the default on pilots that are far from i.i.d."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import RING, arrays_of, distance, scored, small
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.operations.lmmse import PerDirection, Separable

ON_OFF = (np.random.default_rng(0).random((50, 30)) < 0.5) * 2**0.5 + 0j
TONES = np.exp(2j * np.pi * np.outer(range(50), range(30)) / 75)


@pytest.mark.parametrize("solver", [PerDirection, Separable])
@pytest.mark.parametrize(("slots", "rows"), [(5, 9), (9, 5), (1, 1)])
def test_a_solver_is_the_dense_lmmse_of_each_direction(solver, slots, rows):
    draw = {"generator": torch.Generator().manual_seed(slots)}
    matrix, residual = (torch.randn(2, slots, size, dtype=torch.complex128, **draw) for size in (rows, 3))
    variances = (torch.rand(2, rows, 3 if solver is PerDirection else 1, **draw) * torch.rand(2, 1, 3, **draw)).double()
    made = solver(matrix, variances)
    left, matched = made(residual)
    for frame, direction in np.ndindex(2, 3):
        own, gamma = matrix[frame], variances[frame, :, direction]
        inverse = torch.linalg.inv((own * gamma) @ own.mH + torch.eye(slots))
        precision = (own.mH @ inverse @ own).diagonal().real
        assert distance(left[frame, :, direction], inverse @ residual[frame, :, direction]) < 1e-5
        assert distance(matched[frame, :, direction], own.mH @ inverse @ residual[frame, :, direction]) < 1e-5
        assert distance(made.noise[frame, :, direction], 1 / precision - gamma) < 1e-5
        assert abs(made.freedom[frame, 0, direction] - slots + inverse.trace().real) < 1e-5


@pytest.mark.parametrize(("pilots", "iid"), [("qpsk", True), ("gaussian", True), (ON_OFF, False), (TONES, False)])
def test_the_pilots_choose_the_step(pilots, iid):
    assert pilots_of(small(pilots=pilots)).nearly_iid == iid


@pytest.mark.parametrize("pilots", [ON_OFF, TONES], ids=["on-off", "tones"])
def test_the_default_leads_on_pilots_that_are_alike(pilots):
    capture = small(4, pilots=pilots, bits=2)
    result = um.estimate(capture)
    assert not result.notes and torch.equal(result.active, capture.s)
    assert um.score(result, capture).nmse_db < scored(capture, "gturbo").nmse_db - 1


def test_the_default_leads_on_sounding_signals():
    point = {"antennas": 16, "devices": 32, "pilot_length": 1, "subcarriers": 72, "comb": 2, "max_delay": 2e-6}
    capture = um.simulate(um.Scenario(pilots="srs", channel="urban_micro", **point), 2, 3)
    result = scored(capture, "unfolded_plus")
    assert not (result.misses or result.false_alarms or result.redone)
    assert result.nmse_db < scored(capture, "oracle").nmse_db


@pytest.mark.parametrize("changes", [{"pilots": ON_OFF}, {"antenna_positions": RING}], ids=["learned", "dictionary"])
def test_gradients_pass_through_it_and_tensors_stay_on_their_device(changes):
    capture = small(1, bits=None, **changes)
    inputs = {"R": capture.R.clone().requires_grad_(), "D": capture.D.clone().requires_grad_()}
    model = um.build_estimator("unfolded_plus", fused=False)
    (model(um.Capture(**arrays_of(capture) | inputs)).channels - capture.H).abs().square().sum().backward()
    assert all(value.grad.isfinite().all() and value.grad.any() for value in inputs.values())
    capture = small(4, **changes)
    with torch.device("meta"):
        result = um.estimate(capture, model)
    assert torch.equal(result.channels, um.estimate(capture, model).channels)


@pytest.mark.parametrize("name", ["unfolded_plus", "angular_gamp"])
def test_one_scheduled_device_with_one_symbol(name):
    drawn = um.simulate(um.Scenario(antennas=32, devices=1, pilot_length=1, activity=1, bits=3), 16, 2)
    np.savez("one.npz", **arrays_of(drawn) | {"activity_ratio": 1})
    result = scored(um.load_capture("one.npz"), name)
    assert not result.misses and result.nmse_db < scored(drawn, "oracle").nmse_db - 1
