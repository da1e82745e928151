import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.dense import steering
from unfolded_mm.operations.grid import make_grid
from unfolded_mm.simulation.seeds import complex_normal, generator
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import to_complex, to_planes


def dft(antennas, angles):
    return steering(antennas, 2 * np.arange(angles) / angles)


@pytest.mark.parametrize(
    "array, kind, oversampling, dense",
    [
        ((1, 6), "dft", 1, dft(6, 6)),
        ((1, 6), "dft", 1.5, dft(6, 9)),
        ((1, 1), "dft", 1, dft(1, 1)),
        ((2, 3), "dft", 2, np.kron(dft(2, 4), dft(3, 6))),
        ((1, 6), "angle", 2, steering(6, np.sin(np.linspace(-np.pi / 2, np.pi / 2, 12)))),
    ],
)
def test_grids_and_their_adjoints_are_the_dense_matrices(array, kind, oversampling, dense):
    grid = make_grid(array, kind, oversampling)
    assert grid.norm == pytest.approx(np.linalg.norm(dense, 2) ** 2)
    assert np.allclose(grid.synthesise(torch.eye(grid.size).cdouble()).numpy().T * grid.norm**0.5, dense)
    assert np.allclose(grid.analyse(torch.eye(len(dense)).cdouble()).numpy() * grid.norm**0.5, dense.conj())


@given(st.integers(1, 9), st.integers(2, 9), st.integers(0, 99))
def test_pilot_operator_is_the_complex_product(symbols, devices, seed):
    rng = generator(seed)
    pilots = Pilots(complex_normal(rng, 1, symbols, devices), torch.ones(devices, dtype=torch.float64))
    x, z, matrix = complex_normal(rng, 2, devices, 3), complex_normal(rng, 2, symbols, 3), pilots.matrix
    assert torch.allclose(to_complex(pilots.operator.apply(to_planes(x))), matrix @ x, atol=1e-5)
    assert torch.allclose(to_complex(pilots.operator.adjoint(to_planes(z))), matrix.mH @ z, atol=1e-5)

    rows = torch.tensor([[1, 0], [devices - 1, 0]])
    kept = pilots.operator.restrict(rows)
    assert torch.allclose(to_complex(kept.adjoint(to_planes(z)))[1], (matrix.mH @ z)[1, rows[1]], atol=1e-5)
    largest = float(torch.linalg.matrix_norm(matrix[0, :, :2], 2) ** 2)
    assert largest - 1e-4 <= kept.curvature_bound(torch.ones(2, 1, 2, 1))[0] <= 1.1 * largest
