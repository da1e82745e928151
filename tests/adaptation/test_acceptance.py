"""One impairment must not cost the correction of another, and an array that is not the stated one has none."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from benchmarks.mismatch import ODD_CHANNELS
from unfolded_mm.adaptation.risk import Rows
from unfolded_mm.simulation.seeds import complex_normal
from unfolded_mm.system.geometry import half_wavelength
from unfolded_mm.system.planes import abs2, unit_rows

POINT = {"antennas": 32, "devices": 100, "pilot_length": 40, "snr_db": 20}
GAINS, OFDM = {"phase_error_deg": 10, "gain_error_db": 1}, {"devices": 60, "pilot_length": 4, "subcarriers": 24}


@pytest.mark.parametrize(
    ("point", "impairments", "found"),
    [
        ({"channel": "urban_micro"}, GAINS | {"dc_offset_db": -10}, ["antenna gains", "DC"]),
        ({"channel": "rician"}, GAINS | {"frequency_offset_cycles": 0.3}, ["antenna gains", "frequency"]),
        ({"bits": 2}, {"dead_antennas": 2, "dc_offset_db": -10}, ["dead antennas", "DC"]),
        ({"channel": "shared_angles", "bits": None}, {"frequency_offset_cycles": 0.8}, ["frequency"]),
        (OFDM | {"snr_db": 10}, {"dead_antennas": 2}, ["dead antennas"]),
    ],
    ids=["rich scattering", "direct waves", "a dead antenna's offset", "offsets pass for a site", "no delays"],
)
def test_impairments_together_cost_little(point, impairments, found):
    perfect, capture = (um.simulate(um.Scenario(**POINT | point | keys), 6, 5) for keys in ({}, impairments))
    result = um.estimate(capture)
    notes = [note for note in result.notes if note.startswith("found")]
    assert len(notes) == len(found) and all(words in note for words, note in zip(found, notes, strict=True))
    assert um.score(result, capture).nmse_db < um.score(um.estimate(perfect), perfect).nmse_db + 1.5


@pytest.mark.parametrize("channel", ["a ring", "an uneven line", "a room"])
def test_another_array_has_no_gains_and_keeps_its_dc_correction(channel):
    model = ODD_CHANNELS[channel](np.random.default_rng(2))
    capture = um.simulate(um.Scenario(**POINT | {"snr_db": 10}, channel=model, dc_offset_db=-10), 6, 5)
    result = um.estimate(capture)
    assert result.antenna_gains is None and result.dc_offset is not None


@pytest.mark.parametrize("array", [(1, 6), (2, 3)])
def test_what_angles_account_for_is_the_product_of_toeplitz_covariances(array):
    values, index = unit_rows(complex_normal(np.random.default_rng(0), 4, 6)), torch.arange(4)
    rows = Rows(values, torch.zeros(4, 1), torch.eye(6), torch.ones(6), index, index, False, half_wavelength(array))
    places = torch.cartesian_prod(*map(torch.arange, array))
    lags = (places[:, None] - places).flatten(0, 1)
    same = (lags[:, None] == lags).all(2).to(values)
    toeplitz = (values[:, :, None] * values[:, None].conj()).flatten(1) @ (same / same.sum(0))
    others = index != index[:, None]
    products = abs2(values @ values.mH), (toeplitz @ toeplitz.mH).real
    expected = [float(6 * part[others].mean() - 1) for part in products]
    assert rows.shared(array) == pytest.approx(expected, abs=1e-4)


def test_random_phases_are_kept_from_one_full_frame():
    capture = um.simulate(um.Scenario(pilot_length=24, bits=2, phase_error_deg="random", gain_error_db=1), 1, 140)
    assert (
        um.score(um.estimate(capture), capture).nmse_db
        < um.score(um.estimate(capture, adapt="off"), capture).nmse_db - 6
    )
