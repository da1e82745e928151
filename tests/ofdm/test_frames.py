import numpy as np
import pytest
import torch

from unfolded_mm import Capture, InputError, Scenario, simulate
from unfolded_mm.simulation.bank import ChannelBank
from unfolded_mm.simulation.channels import Links

SMALL = {"antennas": 4, "devices": 9, "pilot_length": 3, "activity": 0.4, "subcarriers": 12}


def flat(rng, links, array, tones):
    return Links(torch.ones(links, np.prod(array), len(tones.frequencies), dtype=torch.complex64))


@pytest.mark.parametrize(
    "keys",
    [{}, {"fft_size": 16}, {"frequency_domain": True}, {"comb": 3, "same_pilots": True}, {"pilots": "zadoff_chu"}],
)
def test_samples_are_the_unitary_idft_of_the_subcarriers(keys):
    capture = simulate(Scenario(**SMALL, **keys, bits=None, snr_db=100, power_control="fractional"), 3)
    expected = np.einsum("fmnp,n,ntp->fmtp", capture.H, capture.g.sqrt(), capture.D)
    if not capture.frequency_domain:
        size = capture.R.shape[3]
        expected = expected @ np.exp(2j * np.pi * np.outer(capture.subcarriers, range(size)) / size) / size**0.5
    assert np.allclose(capture.R, expected, atol=1e-4)
    assert float(capture.D.abs().square().mean()) == pytest.approx(1, abs=1e-5)


def test_noise_is_per_sample_and_the_adc_follows_the_samples_power():
    keys = SMALL | {"fft_size": 32, "gain_control": "fixed"}
    plain, quantised = (simulate(Scenario(**keys, bits=bits), 200) for bits in (None, 2))
    guard = torch.fft.fft(plain.R, norm="ortho")[..., 6:26]
    assert float(guard.abs().square().mean()) == pytest.approx(0.1, rel=0.03)
    assert float(plain.input_power.mean()) == pytest.approx(float(plain.expected_power()[0]), rel=0.1)
    assert float(quantised.thresholds[0, 2]) == pytest.approx(
        0.9816 * float(plain.expected_power()[0] / 2) ** 0.5, 1e-3
    )
    assert torch.equal(quantised.R, quantised.quantiser(plain.R))


def test_timing_errors_are_uniform_delays():
    capture = simulate(Scenario(**SMALL, channel=flat, timing_error=2e-6), 200)
    channels = capture.H[:, 0][capture.s]
    delays = -(channels[:, 1] / channels[:, 0]).angle() / (2 * np.pi * 30e3)
    assert np.percentile(1e6 * delays, [0, 50, 100]) == pytest.approx([0, 1, 2], abs=0.1)


def test_impairments_reach_ofdm_frames():
    keys = {"phase_error_deg": 20, "dc_offset_db": -5, "receiver_known": True, "bits": None, "snr_db": 100}
    capture = simulate(Scenario(**SMALL, **keys, channel=flat), 2)
    assert torch.allclose(capture.H[capture.s[:, None].expand(-1, 4, -1)][0], capture.antenna_gains[0])
    signal = torch.fft.ifft(torch.einsum("fmnp,ntp->fmtp", capture.H, capture.D), norm="ortho")
    assert torch.allclose(capture.R - signal, capture.dc_offset[:, None, None], atol=1e-4)
    keys = {"frequency_offset_cycles": 0.3, "power_error_db": 3, "interferers": 1, "noise_spread_db": 2}
    assert simulate(Scenario(**SMALL, **keys, fine_antennas=1, fft_size=16), 2).cells.shape == (2, 2, 48, 4)


@pytest.mark.parametrize(
    "keys, named",
    [
        ({"subcarriers": None, "comb": 2}, "comb"),
        ({"fft_size": 8}, "fft_size"),
        ({"fft_size": 16, "frequency_domain": True}, "fft_size"),
        ({"timing_error": 5e-6}, "timing_error"),
        ({"max_delay": 2.5}, "max_delay"),
        ({"comb": 6, "max_delay": 1e-5}, "max_delay"),
        ({"pilots": np.ones((9, 3, 5))}, "pilots"),
        ({"channel": lambda rng, links, array: None}, "channel"),
        ({"channel": ChannelBank(torch.ones(20, 4).cfloat())}, "subcarrier_axis"),
        ({"channel": ChannelBank(torch.ones(20, 4, 5).cfloat())}, "subcarriers"),
    ],
)
def test_a_scenario_names_the_key_that_does_not_fit(keys, named):
    with pytest.raises(InputError, match=named):
        simulate(Scenario(**SMALL | keys))


def capture_of(samples=16, **keys):
    rng = np.random.default_rng(0)
    arrays = {"R": rng.normal(size=(2, 4, 3, samples)) + 1j, "D": np.ones((9, 3, 12)), "g": 1, "noise_var": 0.1}
    return Capture(**arrays | {"subcarrier_spacing": 30e3, "subcarriers": range(-6, 6)} | keys)


@pytest.mark.parametrize(
    "keys, named",
    [
        ({"subcarrier_spacing": None}, "subcarrier_spacing"),
        ({"subcarrier_spacing": None, "subcarriers": None}, "subcarrier_spacing"),
        ({"subcarrier_spacing": 0}, "subcarrier_spacing"),
        ({"subcarrier_spacing": [1, 2]}, "subcarrier_spacing"),
        ({"samples": 8}, "D has 12 subcarriers"),
        ({"frequency_domain": True}, "frequency_domain"),
        ({"frequency_domain": 2}, "frequency_domain"),
        ({"D": np.ones(9)}, "D has shape"),
        ({"D": np.ones((9, 12, 3))}, "pilot lengths"),
        ({"D": np.ones((3, 9, 3, 12))}, "frames of R"),
        ({"H": np.ones((2, 4, 9))}, "F, M, N, P"),
        ({"subcarriers": range(11)}, "subcarriers has shape"),
        ({"subcarriers": range(5, 17)}, "subcarriers holds 16"),
        ({"subcarriers": range(-9, 3)}, "subcarriers holds -9"),
        ({"subcarriers": [-1, *range(5, 16)]}, "subcarriers names one FFT bin twice"),
        ({"subcarriers": np.arange(12) / 2}, "subcarriers holds values"),
        ({"max_delay": -1e-6}, "max_delay"),
        ({"max_delay": 2.3}, "max_delay"),
        ({"max_delay": 1e-5, "D": np.ones((9, 3, 1)) * (np.arange(12) % 4 == 0)}, "max_delay.*4 subcarriers apart"),
    ],
)
def test_a_capture_names_the_key_that_does_not_fit(keys, named):
    with pytest.raises(InputError, match=named):
        capture_of(**keys)


def test_what_is_assumed_of_the_band_is_said():
    assert capture_of().notes == ()
    assert capture_of().max_delay == pytest.approx(2.34375e-6)
    assert "bins 0 to 11" in capture_of(subcarriers=None).notes[0]
    assert "max_delay" in capture_of(max_delay=1 / 30e3).notes[0]
    assert "kHz" in capture_of(subcarrier_spacing=30, max_delay=2e-6).notes[0]
    wrapped = capture_of(subcarriers=[*range(10, 16), *range(6)])
    assert wrapped.band == capture_of().band
    assert "negative" in wrapped.notes[0]


def test_pilots_per_frame_follow_their_frames():
    pilots = np.arange(1, 3)[:, None, None, None] * np.ones((9, 3, 12))
    capture = capture_of(D=pilots)
    assert capture.received_powers()[:, 0].tolist() == pytest.approx([0.75, 3])
    assert np.array_equal(capture.select(slice(1, 2)).framed_pilots, pilots[1:])
