import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_mm as um
from tests.dense import DenseMM, steering
from tests.helpers import distance, small
from unfolded_mm.estimators import tuning
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.mm_paper import PaperMM
from unfolded_mm.estimators.priors.hierarchical import HierarchicalPrior
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.steps.gradient import BussgangTerm
from unfolded_mm.estimators.unfolded.network import UnfoldedMM

PRIOR = {"epsilon": 0.1, "a": 0.5, "b": 0.08}
GRIDS = {
    ("dft", 1): steering(4, np.arange(4) / 2),
    ("dft", 2): steering(4, np.arange(8) / 4),
    ("angle", 1.5): steering(4, np.sin(np.linspace(-np.pi / 2, np.pi / 2, 6))),
}


def tiny(seed=3, **changes):
    sizes = {"antennas": 4, "devices": 7, "pilot_length": 5, "activity": 0.4, "power_control": "fractional"}
    return small(2, seed, torch.complex128, **sizes | {"pilots": "gaussian"} | changes)


def assert_equals_dense(capture, covariance="diagonal", grid=("dft", 1), iterations=25):
    model = PaperMM(
        **PRIOR, iterations=iterations, tolerance=0, covariance=covariance, grid=grid[0], oversampling=grid[1]
    )
    iterates = list(model.iterates(model.problem(capture, pilots_of(capture))))
    for frame in range(capture.frames):
        dense = DenseMM(capture, frame, GRIDS[grid], **PRIOR, full=covariance == "full")
        ours, theirs = [], []
        for iterate, x in zip(iterates, dense.iterates(iterations), strict=True):
            assert np.abs(iterate.estimate().channels[frame].numpy() - dense.channels(x)).max() < 1e-9
            ours.append(float(model.objective(iterate)[frame]))
            theirs.append(dense.objective(x))
        assert np.abs(iterates[-1].llr[frame].numpy() - dense.llr(x)).max() < 1e-7
        assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=1e-7)
        assert np.diff(ours).max() <= 1e-9


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
@pytest.mark.parametrize(
    "changes", [{"bits": 1}, {"bits": 3}, {"bits": None}, {"bits": 2, "quantiser": "uniform", "clip": 1.2}]
)
def test_every_iterate_equals_the_dense_algorithm_and_the_objective_never_rises(covariance, changes):
    assert_equals_dense(tiny(**changes), covariance)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("pilot_length", [5, 9])
def test_other_grids_and_long_pilots(grid, pilot_length):
    assert_equals_dense(tiny(pilot_length=pilot_length), grid=grid)


@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(-10, 30))
def test_random_problems(seed, bits, snr_db):
    assert_equals_dense(tiny(seed, bits=bits, snr_db=snr_db), iterations=6)


def test_unfolded_with_classic_values_is_the_paper_algorithm():
    capture = tiny()
    classic = um.estimate(capture, "mm_paper", **PRIOR, iterations=12, tolerance=0)
    unfolded = um.estimate(capture, UnfoldedMM.from_classic(**PRIOR, iterations=12))
    assert distance(unfolded.channels, classic.channels) < 1e-12
    assert distance(unfolded.llr, classic.llr) < 1e-12


def test_the_layer_passes_gradcheck():
    capture = tiny(antennas=3, devices=4, pilot_length=3)
    problem = Problem.of(capture, pilots_of(capture))

    def update(y, epsilon, a, b, step):
        x, shrinkage = um.MMLayer()(y, BussgangTerm(problem), HierarchicalPrior(epsilon, a, b, -1.0), step)
        return x, shrinkage.llr

    y = torch.randn(problem.zeros().shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y[0] = 0
    inputs = [y, *torch.tensor([0.8, 0.5, 0.7, 0.3], dtype=torch.float64)]
    assert torch.autograd.gradcheck(update, [value.clone().requires_grad_() for value in inputs])


def test_each_frame_stops_by_itself():
    capture, model = tiny(), PaperMM(**PRIOR, iterations=5000, tolerance=1e-4)
    assert 5 < len(list(model.trace(capture))) < 5000
    for frame in range(2):
        assert (
            distance(model(capture.select(slice(frame, frame + 1))).channels[0], model(capture).channels[frame]) < 1e-12
        )


def test_zero_is_a_trap():
    capture = small()
    result = um.score(um.estimate(capture, "mm_paper", epsilon=1e-6, a=1e-3, b=1e-3), capture)
    assert result.fnr == 1
    assert result.nmse_db > -0.1


@pytest.mark.parametrize(
    ("changes", "nmse_db", "missed"),
    [({}, -18.5, 0.015), ({"bits": 1}, -9.0, 0.06), ({"pilot_length": 40, "bits": 2}, -7.3, 0.09)],
    ids=str,
)
def test_tuned_finds_the_devices_of_the_papers_cell(changes, nmse_db, missed):
    capture = um.simulate(um.Scenario(**changes), 3, 0)
    result = um.score(PaperMM(tuned=True)(capture), capture)
    assert result.nmse_db < nmse_db and result.fnr <= missed and result.fpr < 0.005


def test_tuned_is_algorithm_1_with_the_rules_values():
    capture, model = small(1, dtype=torch.complex128), PaperMM(tuned=True)
    values = tuning.tuned(model.problem(capture, pilots_of(capture)))._asdict()
    plain = PaperMM(**{name: float(value.mean()) for name, value in values.items()})
    assert distance(model(capture).channels, plain(capture).channels) < 1e-9


@pytest.mark.parametrize("settings", [{"covariance": "full"}, {"oversampling": 1.5}], ids=str)
def test_tuned_goes_with_the_other_settings(settings):
    capture = small()
    assert um.score(PaperMM(tuned=True, **settings)(capture), capture).nmse_db < -12


@pytest.mark.parametrize("name", PRIOR)
def test_tuned_refuses_a_value_that_it_would_ignore(name):
    with pytest.raises(um.InputError, match=f"^{name} is given, but tuned=true"):
        PaperMM(tuned=True, **{name: 0.03})
