import numpy as np
import pytest
import torch

from tests.dense import steering
from unfolded_mm import InputError, Scenario
from unfolded_mm.io.channels import ChannelFile
from unfolded_mm.simulation import scm
from unfolded_mm.simulation.bank import ChannelBank
from unfolded_mm.simulation.seeds import complex_normal, generator
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.rays import Rays


def draw(channel, links, array=(1, 128), seed=0):
    return Scenario(channel=channel).channel_model()(generator(seed), links, array)


def bins_holding(channels, share):
    power = np.sort(np.abs(np.fft.fft(channels.numpy())) ** 2)[:, ::-1]
    return (power.cumsum(1) < share * power.sum(1, keepdims=True)).sum(1) + 1


# From Salo et al.'s MATLAB model: rms spread, percentiles of the bins with 90% of the energy, and the median for 99%.
@pytest.mark.parametrize(
    "channel, spread, ninety, ninety_nine",
    [
        ("suburban_macro", 4.98, (7, 11, 17), 25),
        ("urban_macro_8", 8.03, (7, 13, 22), 29),
        ("urban_macro_15", 14.88, (11, 18, 26), 39),
        ("urban_micro", 19.30, (19, 31, 42), 57),
        ("rayleigh", None, (72, 76, 80), 111),
    ],
)
def test_statistics_match_the_reference_model(channel, spread, ninety, ninety_nine):
    channels = draw(channel, 3000).channels
    assert float(channels.abs().square().mean()) == pytest.approx(1, abs=0.02)
    assert np.percentile(bins_holding(channels, 0.9), [10, 50, 90]) == pytest.approx(ninety, abs=1)
    assert np.median(bins_holding(channels, 0.99)) == pytest.approx(ninety_nine, abs=1)
    if spread:
        angles, powers = (part.reshape(8000, -1) for part in scm.draw_paths(generator(1), channel, 8000).subpaths())
        centred = angles - (angles * powers).sum(1, keepdims=True)
        assert np.sqrt((centred**2 * powers).sum(1)).mean() == pytest.approx(spread, rel=0.04)


@pytest.mark.parametrize("array", [(1, 1), (1, 7), (1, 16), (3, 5)])
def test_a_ray_is_the_papers_steering_vector_in_row_major_order(array):
    rays = Rays(*torch.tensor([[[0.3]], [[-0.6]], [[1.0]]], dtype=torch.float64))
    expected = np.kron(steering(array[0], [-0.6]), steering(array[1], [0.3]))[:, 0] * np.prod(array) ** 0.5
    assert np.allclose(rays.channels(torch.ones(1, 1).cdouble(), array)[0], expected)
    assert np.allclose(rays.covariance(array, torch.complex128)[0], np.outer(expected, expected.conj()))


def test_few_clusters_have_unit_power_and_few_bins():
    channels = draw("clusters", 4000).channels
    assert float(channels.abs().square().mean()) == pytest.approx(1, abs=0.03)
    assert np.median(bins_holding(channels, 0.9)) < 12


def test_rician_power_splits_by_the_k_factor():
    channels = Scenario(channel="rician", rician_k_db=6).channel_model()(generator(0), 2000, (1, 64)).channels
    assert float(channels.abs().square().mean()) == pytest.approx(1, abs=0.02)
    # Only the direct ray is correlated from one antenna to the next.
    direct = (channels[:, 1:] * channels[:, :-1].conj()).mean(1).abs().mean()
    assert float(direct) == pytest.approx(1 / (1 + 10**-0.6), abs=0.02)


@pytest.mark.parametrize("array", [(1, 1), (1, 32), (4, 8)])
def test_irregular_channels_have_unit_power_whatever_their_kind(array):
    powers = [float(draw("irregular", 1500, array, seed).channels.abs().square().mean()) for seed in range(30)]
    assert powers == pytest.approx([1] * 30, abs=0.12)
    assert all(draw("irregular", 0, array, seed).channels.shape == (0, np.prod(array)) for seed in range(30))


def test_splits_of_a_bank_are_disjoint_and_complete():
    vectors = complex_normal(generator(0), 50, 4)
    parts = [bank.vectors[:, 0].real.tolist() for bank in ChannelBank(vectors).split().values()]
    assert list(map(len, parts)) == [35, 5, 10]
    assert sorted(value for part in parts for value in part) == sorted(vectors[:, 0].real.tolist())


@pytest.mark.parametrize("channel", ["uma", "umi"])
def test_tr_38901_is_seeded_and_sparse_on_a_planar_grid(channel):
    pytest.importorskip("sionna")
    state = torch.get_rng_state()
    channels = draw(channel, 100, (4, 16)).channels
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(channels, draw(channel, 100, (4, 16)).channels)
    assert float(draw(channel, 1000, (1, 8)).channels.abs().square().mean()) == pytest.approx(1, abs=0.07)
    # Elevation spreads are small, so vertical neighbours are strongly correlated if the order is row-major.
    panel = channels.view(100, 4, 16)
    assert (
        (panel[:, 1:] * panel[:, :-1].conj()).mean((1, 2)).abs() / panel.abs().square().mean((1, 2))
    ).median() > 0.85


def test_tr_38901_leaves_the_callers_sionna_generators_where_they_were():
    config = pytest.importorskip("sionna.phy").config

    def sample():
        return float(torch.rand((), generator=config.torch_rng("cpu"))), config.np_rng.random(), config.py_rng.random()

    config.seed = 5
    expected = sample(), sample()
    config.seed = 5
    first = sample()
    draw("uma", 2, (1, 4))
    assert (first, sample()) == expected
    assert config.seed == 5


# Table 5.1 of TR 25.996: the mean rms delay spread in microseconds.
@pytest.mark.parametrize(
    "channel, spread",
    [("suburban_macro", 0.17), ("urban_macro_8", 0.65), ("urban_macro_15", 0.65), ("urban_micro", 0.251)],
)
def test_delay_spreads_match_the_standard(channel, spread):
    rng = generator(2)
    paths = scm.draw_paths(rng, channel, 20000)
    delays, powers = 1e6 * paths.delays(rng), paths.subpaths()[1].sum(2)
    centred = delays - (delays * powers).sum(1, keepdims=True)
    assert np.sqrt((centred**2 * powers).sum(1)).mean() == pytest.approx(spread, rel=0.06)


@pytest.mark.parametrize("channel", ["urban_macro_8", "urban_micro", "clusters", "uma"])
def test_the_centre_subcarrier_is_the_narrowband_channel(channel):
    if channel == "uma":
        pytest.importorskip("sionna")
    tones = Tones(torch.tensor([0, 2e6]).double(), 1e-6)
    wide = Scenario(channel=channel).channel_model()(generator(0), 40, (2, 4), tones).channels
    assert torch.allclose(wide[..., 0], draw(channel, 40, (2, 4)).channels, atol=1e-5)
    assert (wide[..., 1] - wide[..., 0]).abs().square().mean() > 0.5


@pytest.mark.parametrize("channel", ["clusters", "rayleigh"])
def test_uniform_delays_give_a_sinc_correlation(channel):
    frequencies = np.array([0, 2e5, 5e5, 1e6])
    model = Scenario(channel=channel).channel_model()
    wide = model(generator(0), 3000, (1, 4), Tones(torch.from_numpy(frequencies), 1e-6)).channels
    expected = np.sinc(frequencies * 1e-6) * np.exp(-1j * np.pi * frequencies * 1e-6)
    assert np.allclose((wide * wide[..., :1].conj()).mean((0, 1)), expected, atol=0.04)


@pytest.mark.parametrize("channel", ["rician", "irregular"])
def test_wideband_mixtures_have_unit_power(channel):
    model, tones = Scenario(channel=channel).channel_model(), Tones(torch.arange(3).double() * 1e6, 1e-6)
    for seed in range(15):
        assert float(model(generator(seed), 600, (2, 4), tones).channels.abs().square().mean()) == pytest.approx(
            1, 0.15
        )
        assert model(generator(seed), 0, (2, 4), tones).channels.shape == (0, 8, 3)


@pytest.mark.filterwarnings("ignore:.*channel vectors")
def test_a_file_numbered_down_its_columns_gives_the_same_channels(tmp_path):
    panel = complex_normal(generator(0), 30, 2, 4, 3).numpy()
    np.save(tmp_path / "rows.npy", panel.reshape(30, 8, 3))
    np.save(tmp_path / "columns.npy", panel.transpose(3, 0, 2, 1).reshape(3, 30, 8))
    rows = ChannelFile(path=tmp_path / "rows.npy", antenna_axis=1, subcarrier_axis=2, array_rows=2).load()
    columns = ChannelFile(
        path=tmp_path / "columns.npy", antenna_axis=-1, subcarrier_axis=0, array_rows=2, array_order="columns"
    ).load()
    assert rows["test"].vectors.shape == (6, 8, 3)
    assert torch.allclose(rows["test"].vectors, columns["test"].vectors)
    assert torch.allclose(rows["train"].vectors.abs().square().mean((1, 2)), torch.tensor(1.0))


@pytest.mark.parametrize(
    "settings, key",
    [
        ({"array_order": "columns"}, "array_rows"),
        ({"array_order": "down", "array_rows": 2}, "array_order"),
        ({"array_rows": 3}, "array_rows"),
        ({"subcarrier_axis": -2}, "subcarrier_axis"),
        ({"subcarrier_axis": 3}, "subcarrier_axis"),
    ],
)
def test_a_channel_file_names_the_key_that_does_not_fit(tmp_path, settings, key):
    np.save(tmp_path / "h.npy", complex_normal(generator(0), 30, 8, 3).numpy())
    with pytest.raises(InputError, match=f"channel_file.{key}"):
        ChannelFile(path=tmp_path / "h.npy", antenna_axis=1, **settings).load()
