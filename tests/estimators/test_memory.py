"""Device memory, against dense algebra, the simulator's true covariances, and the same estimator without it."""

import csv
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import RING, ROOT, distance, run
from unfolded_mm.cli import estimation
from unfolded_mm.cli.estimate import main
from unfolded_mm.estimators.priors.memory import gaussian_posterior
from unfolded_mm.estimators.remember import factored
from unfolded_mm.io.captures import save_recording
from unfolded_mm.operations.lmmse import Overloaded
from unfolded_mm.simulation.frames import static_covariances

CELL = {"antennas": 24, "devices": 40, "activity": 0.25, "bits": 2, "channel": "clusters", "clusters": 2}
ROWS = "unfolded_plus", "remembered", "true_covariances"
LINE = np.arange(24)[:, None] * np.array([0, 0.5, 0])


def cell(pilot_length, **changes):
    return um.Scenario(**CELL | {"pilot_length": pilot_length, "static_devices": True} | changes)


def learned(scenario, frames=24, seed=1, **options):
    return um.estimate(um.simulate(scenario, frames, seed), remember=True, **options)


@cache
def memory():
    return learned(cell(24), 48)


def scored(capture, **options):
    return um.score(um.estimate(capture, **options), capture)


def agreement(factors, scenario):
    """The cosine between each device's F F^H and its true covariance."""
    true = torch.stack(list(map(static_covariances(scenario), range(scenario.devices)))).to(factors)
    own = factors @ factors.mH
    return (own * true.conj()).real.sum((1, 2)) / (own.norm(dim=(1, 2)) * true.norm(dim=(1, 2))).clamp_min(1e-9)


def normal(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(sum(shape)))


def test_the_overloaded_solver_inverts_each_direction():
    matrix, variances, residual = normal(2, 3, 7), normal(2, 7, 4).abs(), normal(2, 3, 4)
    solver = Overloaded(matrix, variances)
    inverse = (torch.einsum("ftk,fkj,fsk->fjts", matrix, variances + 0j, matrix.conj()) + torch.eye(3)).inverse()
    assert torch.allclose(solver(residual)[0], torch.einsum("fjts,fsj->ftj", inverse, residual))
    assert torch.allclose(solver.precision, torch.einsum("ftk,fjts,fsk->fkj", matrix.conj(), inverse, matrix).real)
    assert torch.allclose(solver.freedom[:, 0], 3 - torch.einsum("fjtt->fj", inverse).real)
    assert torch.allclose(solver.leverage()[..., 0], 1 - torch.einsum("fjtt->ft", inverse).real / 4)


def test_the_posterior_is_that_of_the_dense_covariance():
    factors, u, noise = normal(1, 6, 2) / 2, normal(1, 6), normal(1, 6, 1).abs()[..., 0]
    covariance = factors[0] @ factors[0].mH
    covariance += (1 - covariance.trace() / 6) * torch.eye(6)
    total = covariance + noise[0].diag()
    mean, llr, gain = gaussian_posterior(factors, u, noise)
    assert torch.allclose(mean[0], covariance @ total.inverse() @ u[0])
    assert torch.allclose(gain[0], (covariance @ total.inverse()).diagonal().real)
    silent = -(u.abs().square() / noise + noise.log()).sum()
    assert torch.allclose(llr, -(u[0].conj() @ total.inverse() @ u[0] + total.det().log()).real - silent)


@pytest.mark.parametrize("rank", [2, 9])
def test_factors_hold_what_stands_above_the_floor(rank):
    spikes = normal(6, 2) @ normal(6, 2).mH
    factors = factored(spikes + 0.5 * torch.eye(6), rank)
    assert factors.shape == (6, rank)
    assert torch.allclose(factors @ factors.mH, spikes / (spikes.trace() / 6 + 0.5))


def test_static_devices_keep_their_covariance_under_any_seed_and_only_fade():
    scenario = cell(1, devices=2, activity=0.99, power_control="none")
    first, second = (um.simulate(scenario, 1500, seed) for seed in (1, 2))
    assert torch.equal(first.g, second.g) and distance(first.H, second.H) > 1
    for capture in (first, second):
        channels = capture.H[capture.s[:, 1], :, 1]
        assert distance(channels.T @ channels.conj() / len(channels), static_covariances(scenario)(1)) < 0.1
    other = static_covariances(replace(scenario, static_devices=2))(1)
    assert distance(other, static_covariances(scenario)(1)) > 0.5


def test_the_genie_knows_static_devices():
    capture = um.simulate(cell(24), 2, keep_rays=True)
    assert scored(capture, estimator="genie").nmse_db < scored(capture).nmse_db


def test_what_is_learned_is_near_the_truth_and_detects_from_short_pilots():
    assert agreement(memory().covariance_factors, cell(24)).median() > 0.9
    capture = um.simulate(cell(5), 6, 2)
    true = torch.stack([factored(static_covariances(cell(5))(device), 4) for device in range(40)])
    result = um.estimate(capture, receiver=memory())
    without, own, best = scored(capture), um.score(result, capture), scored(capture.updated(covariance_factors=true))
    assert without.fnr > 0.3 and max(own.fnr, own.fpr) < 0.06
    assert own.nmse_db < min(without.nmse_db - 6, best.nmse_db + 2)
    assert not any("pilot_length" in note for note in result.notes)


def test_the_layers_settle_at_high_snr():
    scenario = cell(8, antennas=64, devices=200, activity=0.1, clusters=4, bits=None, snr_db=25, static_devices=7)
    true = torch.stack(list(map(partial(factored, rank=4), map(static_covariances(scenario), range(200)))))
    assert scored(um.simulate(scenario, 3, 1).updated(covariance_factors=true), adapt="off").nmse_db < -18


def test_frames_with_no_doubt_are_left_as_they_are():
    capture = um.simulate(cell(40), 3, 2)
    assert torch.equal(um.estimate(capture, receiver=memory()).channels, um.estimate(capture).channels)


def test_devices_that_have_moved_or_were_never_seen_are_found():
    capture, factors = um.simulate(cell(8), 6, 2), memory().covariance_factors.clone()
    factors[:8], factors[8:16] = factors[16:24], 0
    result = um.estimate(capture.updated(covariance_factors=factors))
    assert result.active[:, :16][capture.s[:, :16]].float().mean() > 0.85
    assert um.score(result, capture).nmse_db < scored(capture).nmse_db


def test_carrying_on_learns_new_places_and_does_not_grow():
    moved = cell(24, static_devices=2)
    factors = learned(moved, seed=3, receiver=memory()).covariance_factors
    assert factors.shape == memory().covariance_factors.shape == (40, 24, 13)
    assert agreement(memory().covariance_factors, moved).median() < 0.2 < 0.85 < agreement(factors, moved).median()


def test_devices_that_stay_silent_are_not_learned_and_a_false_memory_is_not_found():
    pilots = um.simulate(cell(24), 1).D
    silent = um.simulate(cell(24, devices=30, pilots=pilots[:30]), 12, 1)
    capture = silent.without_truth().updated(D=pilots, g=torch.ones(40, dtype=torch.float64))
    factors = um.estimate(capture, remember=True).covariance_factors
    assert not factors[30:].any() and factors[:30].flatten(1).any(1).sum() > 25
    factors[30:] = factors[:10]  # as a false alarm would learn the angles of a device that was active
    short = um.simulate(cell(8, devices=30, pilots=pilots[:30, :8]), 6, 2).without_truth()
    result = um.estimate(short.updated(D=pilots[:, :8], g=capture.g, covariance_factors=factors))
    assert result.active[:, 30:].float().mean() < 0.05


@pytest.mark.parametrize(
    ("length", "changes"),
    [
        (6, {"antenna_positions": RING}),
        (6, {"antenna_positions": LINE[np.random.default_rng(0).permutation(24)]}),
        (6, {"antenna_positions": np.repeat(LINE[:12], 2, 0), "antenna_polarisation": [0, 1] * 12}),
        (6, {"phase_error_deg": 30, "dead_antennas": 1, "dc_offset_db": -15}),
        (1, {"subcarriers": 8}),
    ],
    ids=["ring", "shuffled", "polarised", "impaired", "ofdm"],
)
def test_memory_gains_on_any_array_waveform_and_receiver(length, changes):
    earlier, capture = learned(cell(4 * length, **changes), 16), um.simulate(cell(length, **changes), 3, 2)
    without = scored(capture, receiver=replace(earlier, covariance_factors=None), adapt="off")
    assert scored(capture, receiver=earlier, adapt="off").nmse_db < without.nmse_db - 2


def test_an_interferer_is_one_more_device_that_was_never_seen():
    capture = um.simulate(cell(24, activity=0.1, snr_db=-8, interferers=1, interferer_db=15), 4, 3)
    result = um.estimate(capture, receiver=memory(), remember=True)
    assert any("interference" in note for note in result.notes) and result.covariance_factors.shape == (40, 24, 13)
    assert um.score(result, capture).nmse_db < scored(capture).nmse_db < -7


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"devices": 41}, "41 devices"), ({"antennas": 16}, "24 antennas"), ({"array_rows": 4}, "another array")],
)
def test_a_memory_of_another_cell_is_refused(changes, cause):
    with pytest.raises(um.InputError, match=cause):
        um.estimate(um.simulate(cell(8, **changes)), receiver=memory())


def test_bad_input_is_named():
    capture = um.simulate(cell(8))
    bad = {
        "give .N, M, r.": torch.ones(24, 40, 2),
        "NaN": torch.ones(40, 24, 2) / 0,
        "path loss": torch.ones(40, 24, 9),
    }
    for cause, factors in bad.items():
        with pytest.raises(um.InputError, match=f"covariance_factors.*{cause}"):
            um.Capture(capture.R, capture.D, covariance_factors=factors)
    with pytest.raises(um.InputError, match="static_devices needs channels with angles"):
        um.simulate(cell(8, channel="rayleigh"))
    with pytest.warns(um.EstimationWarning, match="covariance_factors is not used"):
        um.estimate(capture, "mm", receiver=memory())


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_and_the_command_carry_a_memory(suffix):
    factors, capture = memory().covariance_factors, um.simulate(cell(5), 2, 2)
    um.save_capture(f"long{suffix}", um.simulate(cell(24), 48, 1))
    um.save_capture(f"short{suffix}", capture)
    um.save_capture(f"stated{suffix}", capture.updated(covariance_factors=factors))
    assert torch.equal(um.load_capture(f"stated{suffix}").covariance_factors, factors)
    main([f"long{suffix}", "-o", f"memory{suffix}", "--remember"])
    main([f"short{suffix}", "-o", f"out{suffix}", "--receiver", f"memory{suffix}"])
    result = um.load_estimate(f"out{suffix}")
    assert distance(result.covariance_factors @ result.covariance_factors.mH, factors @ factors.mH) < 0.02
    assert distance(result.channels, um.estimate(capture, receiver=memory()).channels) < 0.05


def test_every_block_of_a_recording_is_remembered(monkeypatch):
    capture = um.simulate(cell(24, activity=0.05), 24, 1).updated(covariance_factors=torch.zeros(40, 24, 1))
    monkeypatch.setattr(estimation, "BLOCK_ENTRIES", 1)
    main(["long.sigmf-meta", str(save_recording("long.sigmf-meta", capture)), "-o", "out.npz", "--remember"])
    seen = um.load_estimate("out.npz").covariance_factors.flatten(1).any(1)
    assert (seen != capture.s.any(0)).sum() <= 1 < (seen != capture.s[:8].any(0)).sum()


def test_the_experiment_draws_both_axes():
    overrides = [f"scenario.{key}={value}" for key, value in CELL.items()]
    sizes = "sizes.quick.frames=2", "sizes.quick.seen=[2,20]", "sizes.quick.lengths=[5,6]"
    run(ROOT / "evaluate.py", "experiment=memory", "hydra.run.dir=out", *sizes, *overrides)
    for folder in (Path("out"), Path("out/second_axis")):
        assert any(folder.glob("nmse*.png")) and any(folder.glob("tensorboard/*/remembered/events*"))
    with Path("out/results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    errors = {name: [float(row["nmse_db"]) for row in rows if row["estimator"] == name] for name in ROWS}
    assert max(errors["true_covariances"]) < min(errors["unfolded_plus"]) - 3
    few, many = errors["remembered"][:2]  # frames seen, at the first pilot length
    assert many < few - 2
