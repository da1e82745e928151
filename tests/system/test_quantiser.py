import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from unfolded_mm import InputError, Quantiser


def cell_integrals(quantiser, function):
    edges = np.r_[-12, quantiser.thresholds[0].numpy(), 12]
    cells = zip(edges[:-1], edges[1:], quantiser.levels[0].tolist(), strict=True)
    return np.array(
        [integrate.quad(lambda y, c=c: function(y, c) * stats.norm.pdf(y), lo, hi)[0] for lo, hi, c in cells]
    )


@pytest.mark.parametrize("bits, expected", [(1, 0.363380), (2, 0.117482), (3, 0.034548), (4, 0.009501), (5, 0.002505)])
def test_lloyd_max_distortion(bits, expected):
    assert cell_integrals(Quantiser.lloyd_max(bits), lambda y, c: (y - c) ** 2).sum() == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("bits", range(1, 9))
def test_lloyd_max_meets_both_optimality_conditions(bits):
    quantiser = Quantiser.lloyd_max(bits)
    levels = quantiser.levels[0]
    assert len(levels) == 2**bits
    assert torch.allclose(quantiser.thresholds[0], (levels[1:] + levels[:-1]) / 2, rtol=0, atol=1e-9)
    assert np.abs(cell_integrals(quantiser, lambda y, c: y - c)).max() < 1e-10


@pytest.mark.parametrize("bits, step", [(1, 1.596), (2, 0.9957), (3, 0.5860), (4, 0.3352)])
def test_uniform_step_is_the_one_in_max_1960(bits, step):
    assert float(Quantiser.uniform(bits).levels.diff()[0, 0]) == pytest.approx(step, abs=2e-3)


@given(st.lists(st.integers(-300, 300), min_size=1, max_size=300, unique=True))
def test_cells_are_closed_above(values):
    thresholds = np.sort(values) / 100
    inputs = np.r_[thresholds, np.random.default_rng(0).normal(size=50)]
    outputs = Quantiser.custom(thresholds, np.arange(len(values) + 1))(torch.from_numpy(inputs))
    assert outputs.tolist() == np.digitize(inputs, thresholds, right=True).tolist()


def test_parts_are_quantised_separately_with_a_gain_per_frame():
    quantiser = Quantiser.custom([0.0], [-1, 1]).scaled(torch.tensor([1.0, 3.0]))
    assert quantiser(torch.tensor([[0.2 - 5j], [-0.1 + 2j]])).tolist() == [[1 - 1j], [-3 + 3j]]


@pytest.mark.parametrize("thresholds, levels, cause", [([1, 0], [0, 1, 2], "thresholds"), ([0], [0, 1, 2], "one more")])
def test_bad_tables(thresholds, levels, cause):
    with pytest.raises(InputError, match=cause):
        Quantiser.custom(thresholds, levels)


def test_the_straight_through_gradient_is_that_of_the_mean_output():
    signal = 2 * torch.randn(1, 200_000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    shift, offset = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in range(2))
    plain = Quantiser.uniform(2, 3.0)
    output = Quantiser(plain.thresholds + offset, plain.levels).straight_through(signal + shift)
    assert torch.equal(output, plain(signal))
    output.mean().backward()
    slope = float((plain(signal + 0.05) - plain(signal - 0.05)).mean() / 0.1)
    assert (float(shift.grad), float(offset.grad)) == pytest.approx((slope, -slope), rel=0.03)
