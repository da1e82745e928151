"""The covariance prior: its algebra against dense matrices, and what it gains."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz

import unfolded_mm as um
from benchmarks.ofdm import on_grid_paths
from tests.helpers import RING, distance, scored, small
from unfolded_mm.estimators.baselines.nomp import NompPrior
from unfolded_mm.estimators.priors.covariance import CovariancePrior
from unfolded_mm.estimators.unfolded.covariance_layers import shipped_layers
from unfolded_mm.operations import kernels
from unfolded_mm.operations.atoms import atoms_of
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.operations.inverse import quadratic_forms, toeplitz_solve
from unfolded_mm.operations.lmmse import Separable
from unfolded_mm.system.geometry import read_geometry

RELEASED = Path(__file__).parents[1] / "released" / "shipped_3" / "unfolded_plus.safetensors"


def drawn(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("size", [1, 2, 16, 37])
def test_levinson_and_its_gradient_are_those_of_the_dense_solve(size, fused):
    spectrum = (drawn(3, 4 * size).abs() ** 6 + 0.1).requires_grad_()
    right, weights = drawn(3, size, dtype=torch.complex64).requires_grad_(), drawn(3, size, seed=1)
    steering = torch.fft.fft(torch.eye(4 * size, dtype=torch.float64))[:size]

    def dense():
        inverse = torch.linalg.inv(matrix := (steering * spectrum[:, None]) @ steering.mH)
        forms = (steering.conj() * (inverse @ steering)).sum(1).real
        return (inverse @ right.to(inverse)[..., None])[..., 0], forms, torch.linalg.slogdet(matrix).logabsdet

    def fast():
        column = torch.fft.fft(spectrum)[:, :size]
        assert np.allclose(toeplitz(column[0].detach()), ((steering * spectrum[0]) @ steering.mH).detach())
        with kernels.allowed(fused):
            solved, first, log_det = toeplitz_solve(column, right)
        return solved, quadratic_forms(first, 4 * size), log_det

    def with_gradients(solved, forms, log_det):
        loss = (solved * weights).real.sum() + forms.log().sum() + 0.3 * log_det.sum()
        return solved, forms, log_det, *torch.autograd.grad(loss, (spectrum, right))

    for ours, theirs in zip(with_gradients(*fast()), with_gradients(*dense()), strict=True):
        assert torch.allclose(ours, theirs, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("array", [(12,), (3, 4), "polarised"])
def test_atoms_solve_their_dense_covariance(array):
    if array == "polarised":
        (atoms,) = atoms_of(read_geometry(12, RING[:6].repeat(2, axis=0), [0, 1] * 6, None)[0])
        groups = [torch.block_diag(*(a.T * (own == index) for index, a in enumerate(atoms.steering))) for own in (0, 1)]
        groups = [(a[:, : a.shape[1] // 2] + a[:, a.shape[1] // 2 :]).to(torch.complex128) / 6**0.5 for a in groups]
    else:
        (atoms,), grid = atoms_of(array), FourierGrid(array, 4 if len(array) == 1 else 3)
        every = grid.synthesise(torch.eye(grid.size, dtype=torch.complex128)) * grid.norm**0.5
        groups = [FourierGrid(array).analyse(every).T]
    powers, noise, u = drawn(1, groups[0].shape[1]).abs() ** 4, drawn(1, 12, seed=1).abs() + 0.2, drawn(1, 12, seed=2)
    matrix = sum((a * powers) @ a.mH for a in groups) + noise[0].diag()
    inverse = torch.linalg.inv(matrix)
    matched = sum((a.mH @ inverse @ u[0]).abs().square() for a in groups) / len(groups)
    precision = sum((a.mH @ inverse @ a).diagonal().real for a in groups) / len(groups)
    expected = inverse @ u[0], inverse.diagonal().real, torch.linalg.slogdet(matrix).logabsdet, matched, precision
    for spectra in (True, False):
        for ours, theirs in zip(atoms.solve(powers, noise, u, spectra), expected[: 3 + 2 * spectra], strict=False):
            assert distance(ours[0], theirs) < 1e-4
    assert torch.allclose(atoms.smoothed(torch.ones_like(powers)[:, None]), torch.ones_like(powers), atol=1e-4)


def test_a_separable_fit_keeps_the_mean_gains_and_ignores_spare_rows():
    matrix, variances = drawn(1, 20, 6) / 20**0.5, drawn(1, 6, 30).abs() ** 6
    energy, fitted = matrix.abs().square().sum(1)[..., None], Separable(matrix, variances, rounds=8).variances
    for axis in (1, 2):
        assert distance(*((each * energy / (1 + each * energy)).mean(axis) for each in (fitted, variances))) < 1e-2
    padded = Separable(torch.nn.functional.pad(matrix, (0, 3)), torch.nn.functional.pad(variances, (0, 0, 0, 3)), 8)
    assert distance(padded.variances[:, :6], fitted) < 1e-9


@torch.no_grad()
def test_it_follows_paths_between_the_grid_points_and_knows_its_divergence():
    angles = torch.rand(200, 2, 1, generator=torch.Generator().manual_seed(0)) * 2 * torch.pi
    clean = (drawn(200, 2, 1, dtype=torch.complex64) * torch.exp(1j * angles * torch.arange(32))).sum(1) / 2**0.5
    added, noise = 0.1 * drawn(200, 32, dtype=torch.complex64, seed=1), torch.full((200,), 0.01)
    priors = {"trained": shipped_layers().prior, "untrained": CovariancePrior(), "nomp": NompPrior()}
    results = {name: prior(clean + added, noise, basis=FourierGrid((32,))) for name, prior in priors.items()}
    errors = {name: float((result[0] - clean).abs().square().sum(1).mean() / 0.01) for name, result in results.items()}
    # Two paths have three complex degrees of freedom, so no unbiased estimate leaves less than three times the noise.
    assert 2.7 < errors["nomp"] < 4.5 and 2.7 < errors["trained"] < 5.5 < 10 < errors["untrained"]
    for name in ("trained", "nomp"):
        x, llr, divergence = results[name]
        stein = ((x - clean) * added.conj()).real.mean() / 0.01
        assert float(divergence.mean()) == pytest.approx(float(stein), rel=0.35)
        assert (llr > 0).float().mean() > 0.97
        assert (priors[name](added, noise, basis=FourierGrid((32,)))[1] < 0).float().mean() > 0.95


@pytest.mark.parametrize(
    ("changes", "gain"),
    [({}, 2.5), ({"bits": 1}, 2), ({"array_rows": 4}, 2), ({"pilot_length": 4, "subcarriers": 24, "bits": 2}, 1)],
    ids=["line", "1 bit", "rectangle", "OFDM"],
)
def test_the_covariance_layers_gain_on_few_paths(changes, gain):
    capture = small(4, antennas=32, channel="clusters", clusters=2, **changes)
    now, plain = (um.estimate(capture, adapt="off", covariance_layers=count, tolerance=0.005) for count in (None, 0))
    assert torch.equal(now.llr, plain.llr)
    assert um.score(now, capture).nmse_db < um.score(plain, capture).nmse_db - gain


def test_older_weights_get_the_shipped_prior_on_a_stated_array():
    capture = small(2, antenna_positions=RING)
    old, new = (um.estimate(capture, weights=weights, shortcuts=False) for weights in (RELEASED, None))
    assert torch.equal(old.channels, new.channels)
    assert um.score(old, capture).nmse_db < scored(capture, "oracle").nmse_db - 2


@pytest.mark.parametrize(
    "changes", [{"snr_db": 40, "bits": None}, {"dead_antennas": 3, "receiver_known": True}], ids=str
)
def test_the_covariance_layers_gain_at_high_snr_and_beside_dead_antennas(changes):
    capture = small(channel="clusters", **changes)
    assert scored(capture, None).nmse_db < scored(capture, None, covariance_layers=0).nmse_db - 1.5


def test_layers_that_diverge_leave_the_frame_as_it_was():
    capture, model = small(), um.build_estimator("unfolded_plus", shortcuts=False)
    model.network.covariance.prior.register_forward_hook(lambda _, given, result: (result[0] + 5, *result[1:]))
    assert torch.equal(
        model(capture).channels,
        um.build_estimator("unfolded_plus", covariance_layers=0, shortcuts=False)(capture).channels,
    )


def test_layers_that_collapse_in_an_overloaded_frame_are_left_out():
    sizes = {"antennas": 16, "devices": 500, "pilot_length": 40, "subcarriers": 16, "max_delay": 1 / 30e3}
    others = {"pilots": "gaussian", "snr_db": 30, "snr_reference": "total", "bits": None, "frequency_domain": True}
    capture = um.simulate(um.Scenario(**sizes, **others, channel=on_grid_paths), 6, 77)[1:4]
    now, plain = (um.estimate(capture, adapt="off", check=False, covariance_layers=count) for count in (None, 0))
    assert um.score(now, capture).nmse_db < um.score(plain, capture).nmse_db + 0.3
