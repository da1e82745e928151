"""NR's pilots, against py3gpp's DM-RS and the formulas of TS 38.211 written out sample by sample."""

import cmath

import numpy as np
import py3gpp
import pytest

import unfolded_mm as um


def pilots(name, subcarriers, symbols=1, devices=64, **changes):
    point = {"antennas": 2, "devices": devices, "pilot_length": symbols, "subcarriers": subcarriers}
    return um.simulate(um.Scenario(pilots=name, **point, **changes), 1).D.numpy()


@pytest.mark.parametrize("identity", [0, 1, 9])
def test_dmrs_is_the_sequence_that_py3gpp_makes(identity):
    shared, carrier = py3gpp.nrPDSCHConfig(), py3gpp.nrCarrierConfig()  # uplink and downlink have one formula
    shared.NSizeBWP, shared.PRBSet, shared.DMRS.NIDNSCID = 4, list(range(4)), identity
    expected = py3gpp.nrPDSCHDMRS(shared, carrier)[:24] * 2**0.5
    ports = pilots("dmrs", 48)[4 * identity :, 0]
    assert np.allclose(ports[0, ::2], expected, atol=1e-5) and not ports[0, 1::2].any()
    assert np.allclose(ports[3, 1::2], expected * (-1) ** np.arange(24), atol=1e-5)


def test_srs_is_a_cyclically_extended_zadoff_chu_sequence_on_a_comb():
    group, shift, offset = 2, 5, 1
    own = pilots("srs", 96, comb=2)[16 * group + 2 * shift + offset, 0]
    root = int(47 * (group + 1) / 31 + 0.5)
    for n in range(48):
        phase = 2 * cmath.pi * shift * n / 8 - cmath.pi * root * (n % 47) * (n % 47 + 1) / 47
        assert own[2 * n + offset] == pytest.approx(2**0.5 * cmath.exp(1j * phase), abs=1e-4)
    assert not own[::2].any()


def test_prach_preambles_have_their_zero_correlation_zone():
    spectra = pilots("prach", 139, max_delay=5e-6)[:, 0]  # 20.85 samples, so N_CS = 23 and 6 shifts to a root
    assert np.allclose(np.fft.ifft(spectra[0], norm="ortho"), zadoff_chu(1), atol=1e-4)
    assert np.allclose(np.fft.ifft(spectra[7], norm="ortho"), np.roll(zadoff_chu(138), -23), atol=1e-4)
    assert np.allclose(abs(np.fft.ifft(spectra[0].conj() * spectra[6])), 139**-0.5, atol=1e-4)


def zadoff_chu(root):
    return np.array([cmath.exp(-1j * cmath.pi * root * i * (i + 1) / 139) for i in range(139)])


@pytest.mark.parametrize(
    ("name", "subcarriers", "changes", "words"),
    [("srs", 48, {}, "comb"), ("prach", 96, {}, "139"), ("srs", 96, {"devices": 500}, "too few")],
)
def test_sizes_that_the_standard_lacks_are_refused(name, subcarriers, changes, words):
    with pytest.raises(um.InputError, match=words):
        pilots(name, subcarriers, **changes)


@pytest.mark.parametrize(("max_delay", "confused"), [(2.3e-6, True), (2e-6, False)])
def test_cyclic_shifts_within_max_delay_are_named(max_delay, confused):
    point = {"antennas": 4, "devices": 4, "pilot_length": 1, "subcarriers": 96, "comb": 2, "max_delay": max_delay}
    notes = " ".join(um.estimate(um.simulate(um.Scenario(pilots="srs", **point), 1), "mm", adapt="off").notes)
    # One of 8 shifts on a comb of 2 is a delay of 1 / (16 x 30 kHz) = 2.08 us.
    assert ("devices 0 and 2, 1 and 3," in notes and "max_delay to 2e-06" in notes) == confused
