"""A site whose channels share a few directions that are no angles: learned blindly, reused, and fine-tuned on."""

from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_mm as um
from benchmarks import mismatch
from benchmarks.mismatch import ODD_CHANNELS, drawn
from tests.helpers import distance, scored, small
from tests.training.test_training import TINY, config, train
from unfolded_mm.operations.fading import FADES, log_weights
from unfolded_mm.operations.mixture import mixture_posterior
from unfolded_mm.operations.pooling import Pooling
from unfolded_mm.simulation.channels import Links
from unfolded_mm.simulation.seeds import complex_normal
from unfolded_mm.system.site import Site

ROOT = complex_normal(np.random.default_rng(0), 24, 24) / torch.arange(1, 25)[:, None] ** 1.2
ROOT *= 24**0.5 / ROOT.norm()


def room(rng, links, array):
    return Links(complex_normal(rng, links, 24) @ ROOT)


@pytest.mark.parametrize("weights", [[0.3, 0.7], [1.0]])
def test_the_posterior_is_the_dense_mixtures(weights):
    rng = np.random.default_rng(1)
    roots = complex_normal(rng, len(weights), 4, 4) / 2
    site = Site(roots @ roots.mH, torch.tensor(weights))
    u, basis = complex_normal(rng, 4), site.eigen[0]
    mean, _, evidence = mixture_posterior(site, (basis.mH @ u)[None], torch.full((1, 4), 0.5), Pooling(), 4)
    logs, means = [], []
    for covariance, weight in zip(site.covariances, site.weights, strict=True):
        for fade, log_weight in zip(FADES, log_weights(site.weights), strict=True):
            total = fade * covariance + 0.5 * torch.eye(4)
            solved = torch.linalg.solve(total, u)
            logs.append(weight.log() + log_weight - (u.conj() @ solved).real - (2 * total).slogdet().logabsdet)
            means.append(fade * covariance @ solved)
    logs = torch.stack(logs) + 2 * u.norm().square()
    assert distance(basis @ mean[0], logs.softmax(0).to(u) @ torch.stack(means)) < 1e-4
    assert float(evidence) == pytest.approx(float(logs.logsumexp(0)), abs=1e-3)


def test_it_is_learned_blindly_and_carried_to_a_single_frame():
    capture, later = small(16, bits=2, channel=room), small(1, 5, bits=2, channel=room)
    model = um.build_estimator("unfolded_plus", fused=False)
    with torch.device("meta"):  # every tensor has to take its device from the input
        result = um.estimate(capture, model)
    assert not result.faults and result.antenna_gains is None
    assert um.score(result, capture).nmse_db < scored(capture, "unfolded_plus", adapt="off").nmse_db - 2
    assert distance(result.site_covariance, ROOT.T @ ROOT.conj()) < 0.3
    um.save_estimate("first.mat", result)
    assert scored(later, "unfolded_plus", receiver="first.mat").nmse_db < scored(later, "unfolded_plus").nmse_db - 2


def test_the_receiver_is_still_corrected_there():
    perfect, faulty = (small(16, channel=room, **changes) for changes in ({}, {"dc_offset_db": -10}))
    assert scored(faulty, "unfolded_plus").nmse_db < scored(perfect, "unfolded_plus").nmse_db + 1


def test_devices_from_one_direction_at_1_bit():
    def one_angle(rng, links, array):
        return Links(torch.from_numpy(np.exp(1j * (np.arange(64) + 7 * rng.random((links, 1))))).to(torch.complex64))

    capture = small(8, antennas=64, bits=1, channel=one_angle)
    result = um.estimate(capture)
    assert not result.faults and um.score(result, capture).nmse_db < scored(capture, "hygamp", adapt="off").nmse_db + 1


@pytest.mark.parametrize(("devices", "length"), [(1, 1), (6, 4)])
def test_a_mixture_beats_its_pooled_covariance(devices, length):
    waves = torch.exp(2j * torch.pi * torch.outer(torch.arange(24), torch.arange(24)) / 24).to(torch.complex64)
    site = Site(waves[:, :, None] * waves[:, None].conj() + 1e-3 * torch.eye(24), torch.full((24,), 1 / 24))

    def one_of_them(rng, links, array):
        return Links(waves[rng.integers(24, size=links)])

    capture = small(8, devices=devices, pilot_length=length, activity=min(2 / devices, 1), channel=one_of_them)
    mixed, pooled = (scored(capture.updated(site=each), None, adapt="off") for each in (site, site.pooled))
    assert mixed.nmse_db < pooled.nmse_db - 5


def test_fine_tuning_stores_it_and_another_site_is_told_apart():
    np.save("room.npy", room(np.random.default_rng(2), 400, None).channels.numpy())
    changes = "preset=finetune", "channel_file.path=room.npy", "trainer.max_steps=1", "data.validation_points=2"
    report = train(config(*TINY[1:], *changes), Path("run"))
    assert report["site"]["nmse_db"] < report["initial"]["nmse_db"] - 1 and Path("run/tensorboard/site").is_dir()
    here, elsewhere, weights = small(1, 5, bits=2, channel=room), small(bits=2), "run/model.safetensors"
    assert scored(here, None, weights=weights).nmse_db < scored(here, None).nmse_db - 3
    assert not um.estimate(small(8, 5, bits=1, channel=room), weights=weights).notes
    result = um.estimate(elsewhere, weights=weights)
    assert any("does not fit" in note for note in result.notes)
    assert um.score(result, elsewhere).nmse_db < scored(elsewhere, None).nmse_db + 0.3


@pytest.mark.parametrize(
    ("seed", "channel"),
    [(("tune", 1267), "a ring"), (("mismatch", 101), None), (("tune", 54), "rayleigh")],
    ids=["corrections that run away", "a narrow crowd keeps its angles", "no angles"],
)
def test_the_default_is_level_with_the_rivals_and_invents_nothing(monkeypatch, seed, channel):
    if seed[1] > 1000:
        monkeypatch.setattr(mismatch, "ODD_PILOTS", {key: mismatch.ODD_PILOTS[key] for key in ("sparse", "on-off")})
    _, capture = drawn(seed, channels=ODD_CHANNELS if channel is None else {channel: ODD_CHANNELS[channel]})
    result = um.estimate(capture, strict=True)
    rival = min(
        um.score(um.estimate(capture, name, adapt="off"), capture).nmse_db for name in ("hygamp", "angular_gamp")
    )
    assert um.score(result, capture).nmse_db < rival + 0.3 and not any("found" in note for note in result.notes)
