import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers import distance, small
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.operations.likelihood import truncated_gaussian


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-7), (torch.float32, 5e-3)])
@given(offset=st.floats(-7, 7), half=st.floats(0.05, 20), variance=st.floats(2, 50))
def test_moments_are_those_of_the_truncated_normal(dtype, tolerance, offset, half, variance):
    std = (variance / 2) ** 0.5
    mean, spread = stats.truncnorm.stats((offset - half) / std, (offset + half) / std)
    score, information = truncated_gaussian(*torch.tensor([offset, half, variance], dtype=dtype))
    assert float(score) * variance / std == pytest.approx(mean, abs=tolerance)
    assert float(information) * variance == pytest.approx(1 - spread, abs=tolerance)


def test_far_from_the_cell_the_mean_is_its_near_edge():
    offset = torch.tensor([-1e4, -30.0, 30.0, 1e4], requires_grad=True)
    score, information = truncated_gaussian(offset, torch.tensor(1.0), torch.tensor(2.0))
    assert (2 * score).tolist() == pytest.approx([-9999, -29, 29, 9999], abs=0.15)
    assert (2 * information).tolist() == pytest.approx([1] * 4, abs=0.03)
    assert torch.autograd.grad((score + information).sum(), offset)[0].isfinite().all()


def test_from_a_zero_prediction_the_exact_likelihood_is_bussgang():
    capture = small(1, bits=2, antennas=256, pilot_length=100, activity=0.5, channel="rayleigh")
    problem = Problem.of(capture, pilots_of(capture))
    observation, noise = problem.cells.linearise(0 * problem.observation, problem.input_power - problem.thermal)
    assert distance(observation, problem.observation) < 0.01
    assert float(noise) == pytest.approx(1, abs=0.1)
