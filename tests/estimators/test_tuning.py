import pytest
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, small
from unfolded_mm.estimators import tuning
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.priors.hierarchical import HierarchicalPrior
from unfolded_mm.estimators.problem import Problem


def problem_of(capture):
    return Problem.of(capture, pilots_of(capture), centroids=False)


def test_equal_gains_share_one_setting_whatever_the_units():
    capture = small(dtype=torch.complex128, bits=None)
    arrays = arrays_of(capture)
    powers = {"R": 1, "g": 2, "noise_var": 2, "input_power": 2}
    loud = um.Capture(**arrays | {key: arrays[key] * 1e5**power for key, power in powers.items()})
    for ours, theirs in zip(tuning.tuned(problem_of(capture)), tuning.tuned(problem_of(loud)), strict=True):
        assert ours.shape == (3, 1, 50, 1)
        assert torch.allclose(ours, ours[:, :, :1], rtol=1e-9, atol=0)
        assert torch.allclose(ours, theirs, rtol=1e-9, atol=0)


def test_one_bit_lands_on_the_ridge_and_three_bits_far_below_it():
    ratios = []
    for bits in (1, 3):
        epsilon, a, b = tuning.tuned(problem_of(um.simulate(um.Scenario(bits=bits), 1, 0)))
        ratios.append(float((a * epsilon / b).mean()))
    assert 0.9 < ratios[0] < 1.15
    assert ratios[1] < 0.3


@pytest.mark.parametrize("snr_db", [-60, -20, 0, 20, 90])
@pytest.mark.parametrize("changes", [{}, {"bits": None, "pilot_length": 70}, {"bits": 1, "pilot_length": 8}], ids=str)
def test_noise_alone_is_judged_silent(snr_db, changes):
    capture = small(dtype=torch.complex128, antennas=128, snr_db=snr_db, **changes)
    problem = problem_of(capture)
    epsilon, a, b = tuning.tuned(problem)
    epsilon, b, matrix = epsilon * problem.scale, b * problem.scale, problem.pilots.matrix
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(3, capture.pilot_length, 128, dtype=matrix.dtype, generator=generator)
    ridge = torch.linalg.solve(matrix.mH @ matrix + torch.eye(50) / epsilon[:, 0], matrix.mH @ noise)
    llr = HierarchicalPrior(epsilon, a, b, problem.log_odds).llr(torch.stack((ridge.real, ridge.imag), dim=1))
    assert llr.isfinite().all() and (llr > 0).double().mean() < 0.05
