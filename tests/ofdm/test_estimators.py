import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module

from unfolded_mm import Capture, InputError, Scenario, build_estimator, estimate, score, simulate
from unfolded_mm.cli.config import CONFIG_MODULE, plain
from unfolded_mm.estimators.base import pilots_of
from unfolded_mm.estimators.calibration import calibrate
from unfolded_mm.simulation.channels import Links, scaled
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.seeds import complex_normal, generator
from unfolded_mm.training.loss import stack_loss

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_mm.EstimationWarning")

NAMES = ("mm", "unfolded", "unfolded_plus", "hygamp", "amp", "oracle")
POINT = {"antennas": 32, "devices": 60, "pilot_length": 4, "subcarriers": 24, "bits": 2, "timing_error": 1e-6}


def frames_of(frames=3, **keys):
    return simulate(Scenario(**POINT | keys), frames, 5)


@torch.no_grad()
def scored(name, capture):
    return score(build_estimator(name)(capture), capture)


@pytest.mark.parametrize(
    "name, lead", [("mm", 2), ("unfolded", 2), ("unfolded_plus", 5.5), ("hygamp", 0), ("amp", -0.5)]
)
def test_each_estimator_finds_the_devices_and_leads_oracle(name, lead):
    capture = frames_of()
    result = estimate(capture, name)
    assert (result.channels.shape, result.llr.shape) == ((3, 32, 60, 24), (3, 60))
    assert torch.equal(result.active, capture.s)
    assert score(result, capture).nmse_db < scored("oracle", capture).nmse_db - lead


@pytest.mark.parametrize(
    "keys",
    [
        {"fft_size": 64},
        {"comb": 2, "bits": 1},
        {"frequency_domain": True, "pilots": "zadoff_chu", "array_rows": 4},
        {"same_pilots": True, "pilot_length": 16, "bits": None, "channel": "urban_micro"},
        {"same_pilots": True, "pilot_length": 16, "bits": 3},
        {"timing_error": 2.3e-6, "channel": "suburban_macro"},
        {"subcarriers": 80, "pilot_length": 2},
        {"bits": None, "snr_db": 40, "timing_error": 0, "channel": "urban_micro"},
        {"phase_error_deg": "random", "dead_antennas": 2, "dc_offset_db": -10, "receiver_known": True},
    ],
    ids=lambda keys: ",".join(keys),
)
def test_the_lead_holds_for_every_layout(keys):
    capture = frames_of(2, **keys)
    found = scored("unfolded_plus", capture)
    assert (found.misses, found.false_alarms, found.redone) == (0, 0, 0)
    assert found.nmse_db < scored("oracle", capture).nmse_db - 2.5


def test_mm_takes_pilots_that_repeat_across_subcarriers():
    capture = frames_of(2, same_pilots=True, pilot_length=16, bits=None)
    found = scored("mm", capture)
    assert (found.misses, found.false_alarms) == (0, 0)
    assert found.nmse_db < scored("oracle", capture).nmse_db


def test_clipped_peaks_are_linearised_by_their_own_power():
    capture = frames_of(same_pilots=True, pilot_length=16, bits=3)
    channels = build_estimator("oracle")(capture).channels
    # An MMSE estimate is uncorrelated with its error.
    assert float((channels.conj() * capture.H).sum().real / channels.abs().square().sum()) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("name", NAMES)
def test_one_subcarrier_is_narrowband(name):
    narrow = simulate(Scenario(antennas=16, devices=50, pilot_length=24, bits=2), 3)
    keys = {key: getattr(narrow, key) for key in ("thresholds", "levels", "input_power", "H")}
    wide = Capture(narrow.R[..., None], narrow.D[..., None], narrow.g, narrow.noise_var, subcarrier_spacing=1e4, **keys)
    assert scored(name, wide).nmse_db == pytest.approx(scored(name, narrow).nmse_db, abs=0.25)


def test_independent_subcarriers_share_activity_and_angles():
    def sparse(rng, links, array, tones):
        used = rng.permuted(np.tile(np.arange(16), (links, 1)), axis=1) < 8
        return Links(torch.fft.fft(scaled(complex_normal(rng, links, 16, 8), used / 8), dim=1))

    sizes = {"antennas": 16, "devices": 200, "pilot_length": 16, "subcarriers": 8, "max_delay": 1 / 30e3}
    capture = frames_of(2, **sizes, channel=sparse, bits=None, frequency_domain=True, activity=0.09)
    together = scored("unfolded_plus", capture)
    alone = scored("unfolded_plus", Capture(capture.R[..., 0], capture.D[..., 0], 1, 0.1, H=capture.H[..., 0]))
    assert together.misses == 0
    assert together.nmse_db < min(alone.nmse_db, scored("oracle", capture).nmse_db) - 2


@pytest.mark.parametrize("name", ["mm", "unfolded_plus"])
def test_a_frame_does_not_depend_on_its_neighbours_or_on_the_order_of_subcarriers(name):
    capture, order = frames_of(fft_size=32), generator(0).permutation(24)
    keys = {key: getattr(capture, key)[1] for key in ("noise_var", "thresholds", "levels", "input_power")}
    band = {"subcarrier_spacing": 30e3, "subcarriers": capture.subcarriers[order]}
    alone = Capture(capture.R[1], capture.D[..., order], capture.g, **keys, **band)
    whole, part = (build_estimator(name)(each).channels for each in (capture, alone))
    assert (whole[1][..., order] - part[0]).norm() < 0.01 * part.norm()


def test_frequency_offsets_are_pilots_per_frame():
    capture = frames_of(2, bits=None)
    turns = torch.exp(2j * torch.pi * 0.2 * complex_normal(generator(1), 2, 60, 1, 1).real * torch.arange(4)[:, None])
    signal = torch.fft.ifft(torch.einsum("fmnp,fntp->fmtp", capture.H, capture.D * (turns - 1)), norm="ortho")
    turned = Capture(
        capture.R + signal, capture.D * turns, torch.ones(2, 60), 0.1, H=capture.H, subcarrier_spacing=30e3
    )
    assert scored("unfolded_plus", turned).nmse_db == pytest.approx(scored("unfolded_plus", capture).nmse_db, abs=1)


@pytest.mark.parametrize("missing", [("g",), ("noise_var",), ("g", "noise_var")])
def test_a_missing_gain_or_noise_is_estimated(missing):
    capture = frames_of(bits=None, snr_db=0, fft_size=32)
    keys = {key: None if key in missing else getattr(capture, key) for key in ("g", "noise_var")}
    found = calibrate(Capture(capture.R, capture.D, **keys, subcarrier_spacing=30e3, subcarriers=capture.subcarriers))
    assert float(found.g[0]) == pytest.approx(1, rel=0.25)
    assert float(found.noise_var[0]) == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("name", NAMES)
def test_silent_frames_and_devices_with_no_pilot_give_finite_results(name):
    capture = frames_of(1, antennas=4, devices=12, activity=0, comb=2)
    capture = capture.updated(D=capture.D * (torch.arange(12) != 3)[:, None, None], activity_ratio=0.1)
    result = build_estimator(name)(capture)
    assert result.channels.isfinite().all() and result.llr.isfinite().all()
    assert not result.active.any()


@pytest.mark.parametrize("name", ["mm_paper", "gturbo", "covariance", "genie"])
def test_other_estimators_refuse_by_name(name):
    capture = frames_of(1, antennas=4)
    for run in (lambda model: estimate(capture, model), lambda model: next(model.trace(capture))):
        with pytest.raises(InputError, match=f"{name} takes narrowband captures alone"):
            run(build_estimator(name))
    with pytest.raises(InputError, match="covariance=full"):
        estimate(capture, "mm", covariance="full")


@pytest.mark.parametrize("name", ["unfolded", "unfolded_plus"])
def test_a_step_against_the_gradient_lowers_the_training_loss(name):
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        config = plain(compose("train", ["+ranges.waveform.subcarriers=12", "+ranges.waveform.comb=2"]))
    spans = {"antennas": [16, 16], "devices": [50, 50], "pilot_length": [6, 6], "activity": [0.1, 0.1]}
    capture = simulate(Ranges(**config["ranges"] | spans | {"snr_db": [5, 5]}).draw(generator(3)), 2)
    assert capture.D.shape == (50, 6, 12)
    network = build_estimator(name).network.requires_grad_()

    def loss():
        return stack_loss(list(network.iterates(network.problem(capture, pilots_of(capture)))), capture, False)

    before = loss()
    before.backward()
    with torch.no_grad():
        for parameter in network.schedule.base.values():
            parameter -= 0.002 * parameter.grad.sign()
        assert loss() < before
