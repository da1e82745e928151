"""A user's prior in the stack."""

import pytest
import torch
from torch import nn

import unfolded_mm as um
from tests.helpers import RING, distance, scored, small


class Gaussian(nn.Module):
    """CN(0, power I), whose posterior is known in closed form."""

    def __init__(self, divergence=True):
        super().__init__()
        self.log_power, self.divergence = nn.Parameter(torch.zeros(())), divergence

    def forward(self, u, noise):
        assert u.dtype == torch.complex64 and noise.dtype == torch.float32 and noise.shape == u.shape[:1]
        gain = 1 / (1 + noise / self.log_power.exp())
        llr = u.abs().square().sum(1) * gain / noise + u.shape[1] * (1 - gain).log()
        return (gain[:, None] * u, llr, gain)[: 2 + self.divergence]


def run(prior, capture, **options):
    return um.estimate(capture, um.UnfoldedMM(prior=prior), **options)


@pytest.mark.parametrize("divergence", [True, False])
def test_a_gaussian_prior_gives_the_lmmse_of_the_active_devices(divergence):
    capture = small(bits=None, channel="rayleigh").to(dtype=torch.complex128)
    result = run(Gaussian(divergence), capture, adapt="off")
    assert torch.equal(result.active, capture.s) and result.channels.dtype == torch.complex128
    assert distance(result.channels, um.estimate(capture, "oracle").channels) < 2e-3


@pytest.mark.parametrize("bits", [None, 2])
def test_u_is_the_channel_in_the_stated_noise(bits):
    capture, seen = small(1, antennas=128, activity=0.3, bits=bits, power_control="fractional"), []
    prior = Gaussian()
    prior.register_forward_hook(lambda _, inputs, __: seen.append(inputs))
    assert torch.equal(run(prior, capture, adapt="off").active, capture.s)
    (u, noise), channels = seen[-1], capture.H[0].T[capture.s[0]]
    errors = (u - channels) / noise[:, None].sqrt()
    assert float(errors.abs().square().mean()) == pytest.approx(1, abs=0.12)
    assert (errors.abs().square().mean(1) - 1).abs().max() < 0.45


@pytest.mark.parametrize(
    "changes",
    [{"pilot_length": 4, "subcarriers": 24}, {"antenna_positions": RING}, {"pilots": "zadoff_chu"}, {"array_rows": 4}],
    ids=["OFDM", "ring", "Zadoff-Chu", "rectangle"],
)
def test_it_need_not_know_the_waveform_or_the_array(changes):
    capture = small(2, **changes)
    result = run(Gaussian(False), capture, adapt="off")
    assert torch.equal(result.active, capture.s)
    assert um.score(result, capture).nmse_db < scored(capture, "oracle").nmse_db + 0.3


def test_the_receiver_is_corrected_around_it():
    capture = small(6, dc_offset_db=-8, frequency_offset_cycles=0.3)
    auto, off = (um.score(run(Gaussian(), capture, adapt=adapt, check=False), capture) for adapt in ("auto", "off"))
    assert auto.nmse_db < off.nmse_db - 5


def test_keywords_are_given_if_named_and_the_state_follows_the_rows():
    class Curious(Gaussian):
        def forward(self, u, noise, *, layer, geometry, state, modes):
            assert geometry.positions.shape == (24, 3) and modes == 1
            if layer:  # a row that is kept is the same device, whose u changes little once the others are known
                assert state["u"].shape == u.shape and (layer < 6 or distance(state["u"], u) < 0.1)
            state["u"] = u
            layers.append((layer, len(u)))
            return super().forward(u, noise)

    layers = []
    run(Curious(), small(snr_db=0, pilot_length=16), adapt="off")
    assert [layer for layer, _ in layers] == [*range(12)] and layers[-1][1] < layers[0][1]


def test_the_prior_and_the_step_get_gradients_through_the_probe():
    network, capture = um.UnfoldedMM(prior=Gaussian(False)), small(1, snr_db=0)
    (network(capture).channels - capture.H).abs().square().sum().backward()
    assert {name for name, each in network.named_parameters() if each.grad.any()} == {"prior.log_power", "step.logits"}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, llr, gain: x, "returned Tensor: return the tensors x, llr"),
        (lambda x, llr, gain: (x.T, llr), r"returned x of shape \[24, \d+\]"),
        (lambda x, llr, gain: (x.abs(), llr), "return it complex"),
        (lambda x, llr, gain: (x, llr[:, None]), "returned llr of shape"),
        (lambda x, llr, gain: (x, llr, gain.mean()), "returned divergence of shape"),
        (lambda x, llr, gain: (x, llr * torch.nan), "NaN or infinite values in llr"),
    ],
)
def test_a_bad_result_is_named(spoil, message):
    prior = Gaussian()
    prior.register_forward_hook(lambda _, __, result: spoil(*result))
    with pytest.raises(um.InputError, match=f"the prior Gaussian .*{message}"):
        run(prior, small())


def test_a_class_is_refused_in_place_of_a_module():
    with pytest.raises(um.InputError, match="give an instance"):
        um.UnfoldedMM(prior=Gaussian)


@pytest.mark.parametrize("name", ["unfolded", "unfolded_plus"])
def test_layer_values_are_those_that_the_layers_use(name):
    network, capture, lengths = um.build_estimator(name).network, small(1), []
    network.layer.register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[3].flatten()[0]))
    with torch.no_grad():
        network(capture)
    values = network.layer_values(capture)
    assert all(each.shape == (12,) for each in values.values()) and {"epsilon", "threshold", "step"} <= values.keys()
    unit = torch.linalg.matrix_norm(capture.D / 30**0.5, 2).square() if name == "unfolded" else 1
    assert distance(values["step"], torch.stack(lengths[:12]) * unit) < 1e-3
