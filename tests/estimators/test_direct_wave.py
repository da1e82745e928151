import json
from dataclasses import replace

import numpy as np
import pytest
import safetensors
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, distance
from unfolded_mm.estimators.priors.direct_wave import fitted_wave, strongest_chirp
from unfolded_mm.io.weights import WeightFile, save_weights
from unfolded_mm.simulation.near_field import spherical_waves


def stack(direct_wave, **switches):
    network = um.build_estimator("unfolded_plus").network
    network.architecture = replace(network.architecture, direct_wave=direct_wave, **switches)
    return network.requires_grad_(False)


def frames(channel, count=4):
    scenario = um.Scenario(antennas=256, devices=60, pilot_length=24, bits=2, channel=channel)
    return um.simulate(scenario, count, 5)


@pytest.mark.parametrize(("angle", "lengths"), [(0.0, 2), (0.7, 3), (-0.9, 2.5), (-0.3, 30)])
def test_the_fit_recovers_a_spherical_wave_from_noise(angle, lengths):
    wave = spherical_waves(128 * lengths * np.array([np.sin(angle), 0, np.cos(angle)]), (1, 256))
    noisy = wave + 0.7 * torch.randn(256, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    # Five of the noise's 256 dimensions pass, which is an error of about 0.1.
    assert distance(fitted_wave(noisy, strongest_chirp(noisy)[0]), wave) < 0.2


def test_near_devices_gain():
    capture = frames("near_field")
    plain, fitted = (um.score(stack(switch)(capture), capture) for switch in (False, True))
    assert fitted.nmse_db < plain.nmse_db - 0.7
    assert fitted.fnr == fitted.fpr == 0


def test_a_far_frame_is_left_as_it_is_even_beside_a_near_one():
    near, far = frames("near_field", 2), frames("urban_macro_8", 2)
    assert torch.equal(near.D, far.D)
    first, second = arrays_of(near), arrays_of(far)
    mixed = {key: np.stack((first[key][0], second[key][1])) for key in ("R", "thresholds", "levels", "input_power")}
    both = um.Capture(**first | mixed)
    assert distance(stack(True)(both).channels[1], stack(False)(both).channels[1]) < 1e-4
    assert distance(stack(True)(both).channels[0], stack(False)(both).channels[0]) > 1e-2


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_file_has_the_oldest_version_that_holds_its_switches(version):
    network = stack(direct_wave := version >= 2, general=version >= 3, covariance_layers=int(version >= 4))
    if version < 4:
        network.covariance = None
    save_weights(network, "model.safetensors")
    with safetensors.safe_open("model.safetensors", "pt") as file:
        header = json.loads(file.metadata()["unfolded_mm"])
    assert header["format_version"] == version
    assert ("direct_wave" in header["architecture"]) == direct_wave
    assert WeightFile("model.safetensors").stack().architecture.direct_wave == direct_wave
