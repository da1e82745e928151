"""One scene under the conventions of real radios: timing is corrected, and a misreading is named."""

import numpy as np
import pytest
import torch

import unfolded_mm as um

M, N, T, S, F = 24, 24, 4, 32, 3
BINS = np.r_[-12:12]
rng = np.random.default_rng(3)


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def late(samples):
    return np.exp(-2j * np.pi * np.multiply.outer(samples, BINS) / S)


D = rng.choice([1, 1j, -1, -1j], (N, T, len(BINS)))
paths = normal(rng, F, N, 3) * np.array([rng.permutation(N) < 4 for _ in range(F)])[..., None] / 3**0.5
steering = np.exp(1j * np.pi * rng.normal(rng.uniform(-0.8, 0.8, (F, N, 1, 1)), 0.05, (F, N, 3, 1)) * np.arange(M))
H = np.einsum("fnl,fnlm,fnlp->fmnp", paths, steering, late(rng.uniform(0, 1, (F, N, 3))))
DELAYS, GAINS = rng.uniform(-0.7, 0.7, M), np.exp(rng.normal(size=(M, 2)) @ [0.25, 0.6j])


def received(H=H, sent=D, on=BINS, time=range(S), radio=lambda Y: Y, **stated):
    Y = np.einsum("fmnp,ntp->fmtp", H, sent) @ np.exp(2j * np.pi * np.outer(on, time) / S) / S**0.5
    Y = radio(Y + 0.2 * normal(np.random.default_rng(0), *Y.shape))
    keys = {"D": D, "g": np.ones(N), "noise_var": 0.04, "subcarrier_spacing": 30e3, "subcarriers": BINS}
    return um.Capture(Y, **keys | {"H": H if H.shape[1] == Y.shape[1] else None, "activity_ratio": 1 / 6} | stated)


def nmse(capture, **options):
    return um.score(result := um.estimate(capture, **options), capture).nmse_db, result


@pytest.fixture(scope="module")
def as_documented():
    error, result = nmse(received(), strict=True)
    assert not any("found" in note for note in result.notes)
    return error


@pytest.mark.parametrize(
    ("delays", "words"), [(np.array(-1), "early paths"), (np.array(2), "late paths"), (DELAYS, "antenna delays")]
)
def test_timing_is_corrected_and_reported(as_documented, delays, words):
    capture = received(H * (late(delays)[:, None] if delays.ndim else late(delays)))
    error, result = nmse(capture, strict=True)
    assert error < as_documented + 1.2 < nmse(capture, adapt="off")[0]
    (note,) = (note for note in result.notes if "found" in note)
    assert words in note


def test_stated_timing_and_a_reused_receiver(as_documented):
    assert nmse(received(H * late(-1), min_delay=-1 / (S * 30e3)), adapt="off")[0] < as_documented + 1
    capture = received(H * late(DELAYS)[:, None])
    um.save_estimate("first.mat", first := um.estimate(capture))
    assert (first.antenna_delays.numpy() * S * 30e3 - DELAYS).std() < 0.1
    assert nmse(capture, receiver="first.mat", adapt="off")[0] < as_documented + 1.2
    # Delays that are stated are those of a perfect receiver, for any estimator.
    stated = received(H * late(DELAYS)[:, None], antenna_delays=DELAYS / (S * 30e3))
    for name in ("oracle", "mm", "angular_gamp"):
        assert nmse(stated, estimator=name)[0] == pytest.approx(nmse(received(), estimator=name)[0], abs=0.4)


MISTAKES = {
    "add 0.5 to subcarriers": {"on": BINS + 0.5},
    "gap at DC: add 1": {"on": BINS + (BINS >= 0)},
    "counted from 1": {"subcarriers": BINS + 1},
    "subtract 12 from subcarriers": {"subcarriers": None},
    "drop the first 5 ": {"time": range(-5, S)},
    "from number 2 on .* 2 samples too early": {"sent": D * late(np.array([0, 0, 2, 2]))},
    r"on each symbol that D lacks \(0, 1[01]\d, -1[34]\d, 6\d": {"sent": D * np.exp(1j * np.c_[[0, 1.95, 3.9, 1.13]])},
    "by 90 degrees from subcarrier 1 up": {"sent": D * np.where(BINS > 0, 1j, 1)},
    "Q is a sample behind I": {"radio": lambda Y: Y.real + 1j * np.roll(Y.imag, 1, -1)},
    "set frequency_domain": {"radio": lambda Y: np.fft.fft(Y, norm="ortho")[..., BINS]},
    "FMTS were FSTM": {"radio": lambda Y: Y.swapaxes(1, 3)},
    "their conjugate": {"H": H * GAINS[:, None, None], "antenna_gains": GAINS.conj()},
    "their inverse": {"H": H * GAINS[:, None, None], "antenna_gains": 1 / GAINS},
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_misreading_is_named_and_nothing_else_is_blamed(words):
    with pytest.warns(um.EstimationWarning, match=words):
        result = um.estimate(received(**MISTAKES[words]))
    assert len(result.faults) == 1 and not any("found and" in note for note in result.notes)


def test_right_gains_pass_and_an_unlisted_mistake_is_not_blamed_on_g():
    assert not um.estimate(received(H * GAINS[:, None, None], antenna_gains=GAINS)).faults
    (fault,) = um.estimate(received(sent=D * np.exp(0.6j * np.random.default_rng(1).normal(size=D.shape[1:])))).faults
    assert "unexplained" in fault


def test_intersymbol_interference_is_named():
    rng = np.random.default_rng(0)
    pilots, channels = rng.choice([1, 1j, -1, -1j], (5, 200)), normal(rng, 16, 5)
    R = channels @ (pilots + 0.1 * np.roll(pilots, 1, 1)) + 0.05 * normal(rng, 16, 200)
    result = um.estimate(um.Capture(R, pilots))
    assert "at -20 dB of the signal (intersymbol" in result.faults[0] and torch.all(result.active)


def test_the_simulator_delays_each_antenna():
    keys = {"antennas": 8, "devices": 10, "activity": 0.5, "pilot_length": 2, "subcarriers": 12}
    plain, delayed = (
        um.simulate(um.Scenario(**keys, **more)) for more in ({}, {"antenna_delay": 1e-6, "timing_advance": 2e-6})
    )
    ratio = (delayed.H / plain.H)[0][:, plain.s[0]]
    delays = (ratio[..., 1:] / ratio[..., :-1]).angle() / (-2 * np.pi * 30e3)
    assert delays.std((1, 2)).max() < 1e-9 < delays.std() and (delays + 2e-6).abs().max() <= 1e-6
