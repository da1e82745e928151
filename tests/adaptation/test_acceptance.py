"""One impairment must not cost the correction of another, and an array that is not the stated one has none."""

import numpy as np
import pytest

import unfolded_mm as um
from benchmarks.mismatch import ODD_CHANNELS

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
