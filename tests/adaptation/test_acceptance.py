"""One impairment must not cost the correction of another, and an array that is not the stated one has none."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from benchmarks.mismatch import ODD_CHANNELS, drawn
from unfolded_mm.simulation.channels import Links
from unfolded_mm.simulation.seeds import complex_normal
from unfolded_mm.system.planes import unit_rows

POINT = {"antennas": 32, "devices": 100, "pilot_length": 40, "snr_db": 20}
GAINS, OFDM = {"phase_error_deg": 10, "gain_error_db": 1}, {"devices": 60, "pilot_length": 4, "subcarriers": 24}


@pytest.mark.parametrize(
    ("point", "impairments", "found"),
    [
        ({"channel": "urban_micro"}, GAINS | {"dc_offset_db": -10}, ["antenna gains", "DC"]),
        ({"channel": "clusters"}, GAINS | {"frequency_offset_cycles": 0.3}, ["antenna gains", "frequency"]),
        ({"bits": 2}, {"dead_antennas": 2, "dc_offset_db": -10}, ["dead antennas", "DC"]),
        ({"channel": "shared_angles", "bits": None}, {"frequency_offset_cycles": 0.8}, ["frequency"]),
        (OFDM | {"snr_db": 10}, {"dead_antennas": 2}, ["dead antennas"]),
    ],
    ids=["rich scattering", "few paths", "a dead antenna's offset", "offsets pass for a site", "no delays"],
)
def test_impairments_together_cost_little(point, impairments, found):
    perfect, capture = (um.simulate(um.Scenario(**POINT | point | keys), 6, 5) for keys in ({}, impairments))
    result = um.estimate(capture)
    notes = [note for note in result.notes if note.startswith("found")]
    assert len(notes) == len(found) and all(words in "".join(notes) for words in found)
    assert um.score(result, capture).nmse_db < um.score(um.estimate(perfect), perfect).nmse_db + 1.5


@pytest.mark.parametrize("channel", ["a ring", "an uneven line", "a room"])
def test_another_array_has_no_gains_and_keeps_its_dc_correction(channel):
    model = ODD_CHANNELS[channel](np.random.default_rng(2))
    capture = um.simulate(um.Scenario(**POINT | {"snr_db": 10}, channel=model, dc_offset_db=-10), 6, 5)
    result = um.estimate(capture)
    assert result.antenna_gains is None and result.dc_offset is not None


def test_random_phases_are_kept_from_one_full_frame():
    capture = um.simulate(um.Scenario(pilot_length=24, bits=2, phase_error_deg="random", gain_error_db=1), 1, 140)
    assert (
        um.score(um.estimate(capture), capture).nmse_db
        < um.score(um.estimate(capture, adapt="off"), capture).nmse_db - 6
    )


def test_uneven_antennas_get_no_interferers_and_no_fault():
    def uneven(rng, links, array):
        sizes = 10 ** ((np.random.default_rng(0).normal(size=80) + rng.normal(size=(links, 80))) / 4)
        return Links(unit_rows(complex_normal(rng, links, 80) * torch.from_numpy(sizes).float()) * 80**0.5)

    capture = um.simulate(um.Scenario(antennas=80, pilot_length=40, bits=2, channel=uneven), 8, 5)
    result = um.estimate(capture, strict=True)
    assert not any("found" in note for note in result.notes)
    assert um.score(result, capture).nmse_db <= um.score(um.estimate(capture, adapt="off"), capture).nmse_db


def test_few_devices_at_a_ring_that_is_not_stated_lose_nothing_at_1_bit():
    keys = {"antennas": 64, "pilot_length": 97, "activity": 0.015, "bits": 1, "snr_db": 25}
    capture = um.simulate(um.Scenario(**keys, channel=ODD_CHANNELS["a ring"](np.random.default_rng(0))), 6, 5)
    auto, off = (um.score(um.estimate(capture, adapt=each), capture).nmse_db for each in ("auto", "off"))
    assert auto < off + 0.3


def test_dead_antennas_are_found_in_signs_alone():
    capture = um.simulate(um.Scenario(pilot_length=40, bits=1, dead_antennas=4), 4, 5)
    assert torch.equal(um.estimate(capture).antenna_gains == 0, capture.H.abs().sum((0, 2)) == 0)


@pytest.mark.parametrize(
    ("keys", "frames"),
    [
        ({"antennas": 128, "pilot_length": 24, "bits": 2}, 16),
        ({"antennas": 64, "devices": 100, "pilot_length": 40, "bits": 3}, 1),
        ({"antennas": 32, "devices": 60, "pilot_length": 60, "bits": 1, "dc_offset_db": -12}, 8),
    ],
    ids=["many frames, of which the judge sees few", "one frame", "stuck by an offset"],
)
def test_every_dead_antenna_is_found(keys, frames):
    capture = um.simulate(um.Scenario(**keys, dead_antennas=4), frames, 1)
    assert torch.equal(um.estimate(capture).antenna_gains == 0, capture.H.abs().sum((0, 2)) == 0)


def test_a_strong_interferer_is_not_explained_by_false_alarms():
    keys = {"antennas": 24, "devices": 40, "pilot_length": 24, "bits": 2, "snr_db": -8, "static_devices": True}
    capture = um.simulate(um.Scenario(**keys, channel="clusters", clusters=2, interferers=1, interferer_db=10), 4, 5)
    score = um.score(um.estimate(capture), capture)
    assert score.false_alarms <= 2 and score.nmse_db < -9


def test_a_crowd_at_1_bit_is_a_site_and_no_interferer():
    capture = drawn(("tune", 118))[1]
    result = um.estimate(capture)
    assert um.score(result, capture).nmse_db < -4
    assert not result.faults and not any("corrected" in note for note in result.notes)
