import numpy as np
import pytest
import torch

from unfolded_mm import Capture, Scenario, build_estimator, simulate
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.simulation.seeds import complex_normal, generator
from unfolded_mm.system.band import Band
from unfolded_mm.system.modes import correlation, modes_of
from unfolded_mm.system.planes import to_complex, to_planes

LAYOUTS = {
    "plain": {},
    "guard bands": {"fft_size": 20},
    "frequency domain": {"frequency_domain": True},
    "comb": {"comb": 2, "pilots": "gaussian"},
    "same pilots": {"same_pilots": True, "fft_size": 16},
    "uneven blocks": {"max_delay": 2e-5},
    "independent": {"max_delay": 1e-4},
}


def frames_of(layout, **keys):
    sizes = {"antennas": 3, "devices": 7, "pilot_length": 3, "activity": 0.4, "subcarriers": 13, "bits": None}
    scenario = Scenario(**sizes | LAYOUTS[layout] | keys, power_control="fractional")
    return simulate(scenario, 2, dtype=torch.complex128)


def sampled(capture, channels, frame=0):
    """The signal model, written out: [T S, M] for ``channels`` [M, N, P]."""
    size, pilots = capture.R.shape[3], capture.framed_pilots.expand(2, -1, -1, -1)[frame]
    idft = np.exp(2j * np.pi * np.outer(capture.subcarriers, range(size)) / size) / size**0.5
    gains = capture.g.expand(2, -1)[frame].sqrt()
    samples = np.einsum(
        "mnp,n,ntp,ps->tsm", channels, gains, pilots, np.eye(size) if capture.frequency_domain else idft
    )
    return samples.reshape(-1, len(channels))


def dense(capture, pilots):
    """The samples that each row's unit coefficient gives, [T S, K]."""
    unit = torch.eye(pilots.energy.shape[1], dtype=torch.complex128)[None]
    return sampled(capture, pilots.channels(unit, None)[0])


def noise_like(*shape):
    return to_planes(complex_normal(generator(*shape), *shape).cdouble())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_operator_is_the_signal_model_and_has_its_adjoint(layout):
    capture = frames_of(layout)
    pilots = pilots_of(capture)
    operator, slots, matrix = pilots.operator, pilots.slots, dense(capture, pilots)
    assert np.allclose((abs(matrix) ** 2).sum(0), pilots.energy[0])
    matrix = matrix / np.sqrt(pilots.energy[0].numpy()).clip(1e-30)
    x, residual = noise_like(2, operator.devices, 5), noise_like(2, len(matrix), 5)
    assert np.allclose(to_complex(slots.to_samples(operator.apply(x))), matrix @ to_complex(x).numpy())
    matched = operator.adjoint(slots.from_samples(residual))
    assert np.allclose(to_complex(matched), matrix.conj().T @ to_complex(residual).numpy())
    assert 1 <= float(pilots.curvature) / np.linalg.norm(matrix, 2) ** 2 <= 1.13

    rows = (torch.tensor([[4, 1], [0, 6]])[..., None] * pilots.modes + torch.arange(pilots.modes)).flatten(1)
    few = noise_like(2, rows.shape[1], 5)
    expected = [matrix[:, kept] @ part.numpy() for kept, part in zip(rows, to_complex(few), strict=True)]
    assert np.allclose(to_complex(slots.to_samples(operator.restrict(rows).apply(few))), expected)


@pytest.mark.parametrize("layout", ["comb", "same pilots"])
def test_variances_pass_through_the_squared_matrix(layout):
    operator = pilots_of(frames_of(layout)).operator
    squared = operator.send(torch.eye(operator.devices, dtype=torch.complex128)[None])[0].abs().square()
    squared = squared.unflatten(0, (3, -1)).mean(0).repeat(3, 1)
    of_rows, of_slots = noise_like(2, operator.devices, 4)[:, :1], noise_like(2, len(squared), 4)[:, :1]
    assert torch.allclose(operator.slot_sums(of_rows), squared @ of_rows)
    assert torch.allclose(operator.row_means(of_slots), squared.T @ of_slots)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_oracle_is_the_dense_lmmse(layout):
    capture = frames_of(layout)
    pilots = pilots_of(capture)
    result, matrix = build_estimator("oracle")(capture), dense(capture, pilots)
    for frame, active in enumerate(capture.s):
        used = matrix * active.repeat_interleave(pilots.modes).numpy()
        covariance = used @ used.conj().T + 0.1 * np.eye(len(used))
        coefficients = used.conj().T @ np.linalg.solve(covariance, capture.samples[frame].T.numpy())
        assert np.allclose(result.channels[frame], pilots.channels(torch.from_numpy(coefficients)[None], None)[0])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_true_channels_leave_the_noise_alone(layout):
    keys = {"snr_db": 80, "phase_error_deg": 30, "gain_error_db": 1, "dc_offset_db": 0, "receiver_known": True}
    capture = frames_of(layout, **keys, channel="clusters")
    problem = Problem.of(capture, pilots_of(capture))
    left = problem.observation - problem.predict(capture.H, capture.s)
    left = capture.band.to_subcarriers(to_complex(problem.weighted(left)).mT.reshape(capture.R.shape))
    assert float(left.abs().square().mean()) == pytest.approx(1, abs=0.25)
    rows = problem.rows(capture.H)
    projected = problem.estimate(rows, torch.zeros(2, 7)).channels
    assert torch.allclose(problem.signal(rows), problem.predict(projected, capture.s))
    assert (problem.signal(rows) - problem.predict(capture.H, capture.s)).norm() < 0.02 * problem.observation.norm()


def test_pilots_and_gains_may_change_from_frame_to_frame():
    plain = frames_of("guard bands")
    pilots, gains = complex_normal(generator(1), 2, 7, 3, 13).cdouble(), torch.arange(1.0, 15).view(2, 7)
    capture = Capture(plain.R, pilots, gains, 1, s=plain.s, subcarrier_spacing=30e3, subcarriers=plain.subcarriers)
    predicted = to_complex(Problem.of(capture, pilots_of(capture)).predict(plain.H, plain.s))
    whole = build_estimator("oracle")(capture).channels
    for frame in range(2):
        assert np.allclose(predicted[frame], sampled(capture, plain.H[frame], frame))
        assert torch.allclose(whole[frame], build_estimator("oracle")(capture.select(slice(frame, frame + 1))).channels)


def test_the_prior_is_the_transform_of_its_delay_profile():
    delays = np.linspace(-2, 18, 200_001)
    profile = np.where(
        delays < 1, 0.87 * np.exp(-delays / 0.4) / 0.4 / (1 - np.exp(-2.5)), np.exp((1 - delays) / 0.6) / 60
    )
    profile = np.where(delays < 0, 0.02 * np.exp(delays.clip(max=0) / 0.05) / 0.05, profile)
    distances = np.array([0, 0.1, 0.7, -2.3])
    expected = 0.1 + np.trapezoid(profile * np.exp(-2j * np.pi * np.outer(distances, delays)), delays)
    assert np.allclose(correlation(torch.from_numpy(distances)), expected, atol=1e-3)


@pytest.mark.parametrize("bins", [range(48), range(-312, 312), [*range(-26, 0), *range(1, 27)], range(400, 0, -4)])
@pytest.mark.parametrize("snr, floor", [(0, 1e-3), (1e6, 1e-6)])
def test_modes_hold_every_delay_up_to_the_longest(bins, snr, floor):
    band = Band(30e3, tuple(bins), 1024, 2.4e-6)
    modes = modes_of(band, snr)
    paths = torch.exp(-2j * np.pi * torch.linspace(0, 2.4e-6, 50).double() * band.frequencies[:, None])
    blocks = modes.to_blocks(paths, 0).unflatten(0, modes.responses.shape[:2])
    left = blocks - modes.responses @ torch.linalg.lstsq(modes.responses, blocks).solution
    assert left.abs().square().sum((0, 1)).max() < floor * len(bins)
    assert snr or modes.count < 10 + 3 * (max(bins) - min(bins)) * band.reach
