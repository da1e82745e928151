"""Each impairment is put into frames here, apart from the simulator, and has to be found at its true value."""

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import distance
from unfolded_mm.adaptation.neighbours import Neighbours
from unfolded_mm.cli.estimate import main
from unfolded_mm.simulation.channels import Links
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.seeds import generator

M, N, T, NOISE = 48, 80, 40, 0.1


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def frames(seed=3, count=8, gains=1, dc=0, cycles=0, spread_db=0, interferers=0, bits=3, **scenario):
    """A capture, and each device's frequency offset."""
    point = um.Scenario(antennas=M, devices=N + interferers, pilot_length=T, activity=1, bits=None, **scenario)
    drawn, rng = um.simulate(point, count, seed), np.random.default_rng(seed)
    H, D = drawn.H.numpy() * np.reshape(gains, (-1, 1)), drawn.D.numpy()[:N]
    own = H[..., :N] * (rng.random((count, 1, N)) < 0.1) * 10 ** (rng.normal(size=(count, 1, N)) * spread_db / 20)
    frequency = rng.uniform(-1, 1, (count, N)) * cycles / T
    turns = np.exp(2j * np.pi * frequency[..., None] * (np.arange(T) - (T - 1) / 2))
    Y = own @ (D * turns) + NOISE**0.5 * normal(rng, count, M, T) + np.reshape(dc, (-1, 1))
    Y = torch.from_numpy(Y + H[..., N:] @ normal(rng, count, interferers, T))
    quantiser = um.Quantiser.lloyd_max(bits).scaled((Y.abs().square().mean((1, 2)) / 2).sqrt())
    tables = {"thresholds": quantiser.thresholds, "levels": quantiser.levels}
    return um.Capture(quantiser(Y), D, np.ones(N), NOISE, H=own, array=point.array, **tables), frequency


def nmse(capture, *arguments, **options):
    return um.score(um.estimate(capture, *arguments, **options), capture).nmse_db


def adapted(capture, words, name="unfolded_plus", most_db=1.0, **reference):
    """The result, which has to report just that, and be about as good as on a perfect receiver."""
    result = um.estimate(capture, name)
    (finding,) = [note for note in result.notes if note.startswith("found")]
    assert words in finding
    assert not result.faults
    assert um.score(result, capture).nmse_db < nmse(frames(**reference)[0], name) + most_db
    return result


def errors(degrees, seed=0):
    rng = np.random.default_rng(seed)
    return np.exp(1j * np.radians(degrees) * rng.normal(size=M)) * 10 ** (rng.normal(size=M) / 20)


@pytest.mark.parametrize(("degrees", "words"), [(12, "degrees rms"), (1000, "random phases")])
def test_gains(degrees, words):
    true = errors(degrees)
    ratio = adapted(frames(gains=true)[0], words).antenna_gains.numpy() / true
    # They are known but for a phase that grows evenly, and a smooth wander.
    assert np.std(np.angle(ratio[2:] * ratio[:-2] / ratio[1:-1] ** 2)) < 0.12
    assert np.std(abs(ratio)) < 0.07


@pytest.mark.parametrize("name", ["mm", "unfolded"])
def test_other_estimators_are_adapted_too(name):
    adapted(frames(gains=errors(1000))[0], "random phases", name)


def test_gains_of_a_planar_array():
    adapted(frames(gains=errors(1000), array_rows=6)[0], "random phases", array_rows=6)


@pytest.mark.parametrize("bits", [1, 3])
def test_dead_antennas(bits):
    true = np.ones(M)
    true[[0, 17, 30]] = 0
    result = adapted(frames(gains=true, bits=bits)[0], "dead antennas (0 17 30)", bits=bits)
    assert not result.channels[:, true == 0].any()


@pytest.mark.parametrize("same_everywhere", [False, True])
def test_dc(same_everywhere):
    true = np.full(M, 0.6 - 0.6j) if same_everywhere else normal(np.random.default_rng(0), M)
    assert distance(adapted(frames(dc=true)[0], "DC offsets").dc_offset, torch.from_numpy(true)) < 0.08


def test_frequency_offsets_even_of_devices_that_they_hide():
    capture, true = frames(cycles=1)
    assert um.score(um.estimate(capture, adapt="off"), capture).fnr > 0.15
    result = adapted(capture, "frequency offsets")
    assert torch.equal(result.active, capture.s)
    assert abs(result.frequency_offset.numpy() - true * capture.s.numpy()).max() * T < 0.05


def test_a_hidden_device_whose_first_offset_was_a_little_off():
    capture = um.simulate(um.Scenario(pilot_length=60, frequency_offset_cycles=0.5), 16, 2).select(slice(11, 15))
    assert torch.equal(um.estimate(capture).active, capture.s)


def test_offsets_that_give_one_frame_more_false_alarms_than_symbols():
    capture = um.simulate(um.Scenario(pilot_length=60, frequency_offset_cycles=1), 16, 2)
    assert torch.equal(um.estimate(capture).active, capture.s)


def test_power_errors():
    capture, _ = frames(spread_db=8, bits=5)
    result = adapted(capture, "power errors", bits=5)
    assert um.score(result, capture).misses < um.score(um.estimate(capture, adapt="off"), capture).misses


def test_interference():
    capture, _ = frames(interferers=2)
    result = adapted(capture, "up to 2 transmitters", most_db=8)
    assert um.score(result, capture).nmse_db < nmse(capture, adapt="off") - 2


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("channel", ["urban_macro_8", "rayleigh", "clusters", "near_field"])
def test_a_perfect_receiver_is_left_alone(channel, count):
    capture, _ = frames(count=count, channel=channel)
    result = um.estimate(capture)
    assert not result.notes and result.antenna_gains is result.dc_offset is result.frequency_offset is None
    if channel == "rayleigh":  # where a prior of independent antennas may take the place of that on angles
        assert um.score(result, capture).nmse_db < nmse(capture, adapt="off") + 0.05
    else:
        assert torch.equal(result.channels, um.estimate(capture, adapt="off").channels)


def test_everything_at_once_over_several_blocks_and_with_no_noise_var():
    dc = 0.5 * normal(np.random.default_rng(0), M)
    capture, _ = frames(count=48, gains=errors(1000), dc=dc, cycles=0.3)
    bare = um.Capture(capture.R, capture.D, capture.g, thresholds=capture.thresholds, levels=capture.levels)
    result = um.estimate(bare)
    assert sum(note.startswith("found") for note in result.notes) == 3
    assert um.score(result, capture).nmse_db < nmse(frames(count=48)[0]) + 1.3
    assert result.fit.shape == (48,) and 0.3 < result.fit.min() < result.fit.max() < 2


def test_only_what_is_asked_for_is_corrected():
    capture, _ = frames(count=4, dc=0.8, cycles=0.4)
    result = um.estimate(capture, "mm", adapt="dc")
    assert result.dc_offset is not None and result.frequency_offset is None
    assert um.estimate(capture, "mm_paper", iterations=20).dc_offset is None
    assert um.estimate(capture, "mm_paper", iterations=20, adapt="dc").dc_offset is not None
    with pytest.raises(um.InputError, match="adapt is 'phase'"):
        um.estimate(capture, adapt="phase")


def test_a_receiver_is_reused_on_a_later_capture(capsys):
    receiver = {"gains": errors(1000), "dc": normal(np.random.default_rng(0), M)}
    later, _ = frames(4, 1, **receiver)
    um.save_capture("first.npz", frames(**receiver)[0])
    um.save_capture("later.mat", later)
    main(["first.npz", "-o", "first_out.mat"])
    main(["later.mat", "-o", "out.npz", "--receiver", "first_out.mat", "--adapt", "off", "--strict"])
    result = um.load_estimate("out.npz")
    assert um.score(result, later).nmse_db < nmse(frames(4, 1)[0]) + 1.3
    assert torch.equal(result.antenna_gains, um.load_estimate("first_out.mat").antenna_gains)
    with pytest.raises(SystemExit) as stop:
        main(["later.mat", "-o", "out.npz", "--adapt", "off", "--strict"])
    assert stop.value.code == 3
    with pytest.raises(um.InputError, match="is for 48 antennas"):
        um.estimate(um.simulate(um.Scenario(antennas=8)), receiver="first_out.mat")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"phase_error_deg": "random"}, "random phases"),
        ({"dc_offset_db": -8}, "DC offsets"),
        ({"frequency_offset_cycles": 0.3}, "frequency offsets"),
    ],
)
def test_ofdm(keys, words):
    point = {"antennas": 32, "devices": 50, "pilot_length": 4, "subcarriers": 24}
    perfect, capture = (um.simulate(um.Scenario(**point | each), 6, 3) for each in ({}, keys))
    result = um.estimate(capture)
    assert [words in note for note in result.notes if note.startswith("found")] == [True]
    assert um.score(result, capture).nmse_db < nmse(perfect) + 1.2


@pytest.mark.parametrize("array", [(1, 12), (4, 5)])
def test_the_quadratic_form_is_the_sum_over_windows(array):
    rng = np.random.default_rng(0)
    rows, d = normal(rng, 5, array[0] * array[1]), normal(rng, array[0] * array[1])
    capture = um.simulate(um.Scenario(antennas=len(d), array_rows=array[0], devices=4, pilot_length=4))
    neighbours, cost = Neighbours(torch.from_numpy(rows), capture), 0
    ((index, _),) = neighbours.windows
    for row in rows:
        covariance = np.mean([np.outer(row[each], row[each].conj()) for each in index.numpy()], axis=0)
        covariance = (covariance + covariance[::-1, ::-1].conj()) / 2
        cost += sum(np.vdot((d * row)[each], np.linalg.solve(covariance, (d * row)[each])) for each in index.numpy())
    form = neighbours.form().numpy()
    assert np.vdot(d, form @ d) == pytest.approx(cost / len(rows), rel=0.01)


def parallel_channels(rng, links, array):
    """One bent wave for all devices, 20 dB stronger at one end of the array, and a tenth of their own."""
    places = np.linspace(-1, 1, array[1])
    own = rng.standard_normal((links, array[1], 2)) @ [1, 1j] * 0.05**0.5
    common = np.exp(9j * places**2 + 2j * np.pi * rng.random((links, 1))) * 0.9**0.5
    sizes = 10 ** (places / 2)
    return Links(torch.from_numpy((common + own) * sizes / np.mean(sizes**2) ** 0.5).to(torch.complex64))


def test_with_parallel_channels_the_sizes_come_from_the_adcs_and_phases_are_left():
    scenario = um.Scenario(antennas=32, devices=100, pilot_length=30, bits=2, channel=parallel_channels)
    capture = um.simulate(scenario, 12, 3)
    result = um.estimate(capture, adapt="gains")
    error = 20 * result.antenna_gains.abs().log10() - 10 * torch.linspace(-1, 1, 32)
    assert error.std() < 1 and not result.antenna_gains.imag.any()
    assert um.score(result, capture).nmse_db < um.score(um.estimate(capture, adapt="off"), capture).nmse_db - 1


def test_the_ripple_of_shared_scatterers_is_not_taken_for_gains():
    def channels(rng, links, array):
        turns = np.exp(2j * np.pi * rng.random((links, 2)))
        places = np.arange(array[1])
        shared = np.exp(0.3j * places) + 0.5 * np.exp(2.2j * places)
        own = np.exp(1j * rng.uniform(-3, 3, (links, 1)) * places)
        return Links(torch.from_numpy(0.5 * turns[:, :1] * shared + 0.83 * turns[:, 1:] * own).to(torch.complex64))

    capture = um.simulate(um.Scenario(antennas=48, devices=100, pilot_length=40, channel=channels), 12, 3)
    assert um.estimate(capture, adapt="gains").antenna_gains is None


def test_false_alarms_do_not_hide_a_device_that_an_offset_has_turned_away():
    point = {"pilot_length": 24, "bits": 2}
    turned, perfect = (
        um.simulate(um.Scenario(**point, frequency_offset_cycles=cycles), 16, 102).select(slice(4)) for cycles in (1, 0)
    )
    assert nmse(turned, check=False) < nmse(perfect, check=False) + 0.7


def test_a_dominant_devices_own_ripple_is_not_taken_for_gains():
    rng = generator("robustness", 50)
    scenario = Ranges().draw(rng)
    assert (scenario.channel, scenario.power_control) == ("clusters", "none")
    assert um.estimate(um.simulate(scenario, 4, rng), check=False).antenna_gains is None


def test_random_phases_on_a_panel_at_high_snr():
    keys = {"antennas": 64, "array_rows": 8, "pilot_length": 60}
    perfect, scrambled = (um.simulate(um.Scenario(**keys, phase_error_deg=error), 8) for error in (0, "random"))
    assert um.score(um.estimate(scrambled), scrambled).nmse_db < um.score(um.estimate(perfect), perfect).nmse_db + 1


def test_antenna_delays_on_a_band_beside_the_carrier():
    keys = {"antennas": 32, "devices": 50, "pilot_length": 4, "bits": 2, "subcarriers": 24}
    perfect, delayed = (um.simulate(um.Scenario(**keys, antenna_delay=most), 6) for most in (0, 1 / (24 * 30e3)))
    assert um.score(um.estimate(delayed), delayed).nmse_db < um.score(um.estimate(perfect), perfect).nmse_db + 1
