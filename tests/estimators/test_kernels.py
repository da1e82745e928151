"""The compiled kernels against the torch code that defines them, and their functions against scipy."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special
from torch.nn.utils import parametrizations, prune

import unfolded_mm as um
from tests.helpers import distance, small
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.operations import kernels
from unfolded_mm.operations.denoiser import Denoiser
from unfolded_mm.operations.elementary import erfcx, exp
from unfolded_mm.operations.likelihood import Cells

POINTS = {
    "plain": {},
    "1 bit": {"bits": 1},
    "unquantised at high SNR": {"bits": None, "snr_db": 35},
    "near-far, odd sizes": {"power_control": "none", "antennas": 17, "devices": 61, "pilot_length": 23},
    "planar": {"array_rows": 4},
    "one antenna": {"antennas": 1},
    "near field": {"antennas": 96, "channel": "near_field"},
    "unlike antennas": {"fine_antennas": 4, "bits": 1},
    "OFDM": {"subcarriers": 12, "pilot_length": 6, "timing_error": 1e-6},
}


def assert_alike(fused, plain, tolerance=1e-4):
    assert distance(fused.channels, plain.channels) < tolerance
    assert torch.allclose(fused.llr.asinh(), plain.llr.asinh(), atol=0.01)


@torch.no_grad()
@pytest.mark.parametrize("point", POINTS)
def test_every_layer_is_that_of_the_definition(point):
    capture = small(**POINTS[point])
    fused, plain = (um.build_estimator("unfolded_plus", fused=flag) for flag in (True, False))
    layers = list(zip(fused.trace(capture), plain.trace(capture), strict=False))
    for index, pair in enumerate(layers):  # the covariance layers' inverses magnify the rounding
        assert_alike(*pair, 1e-4 if index < fused.network.architecture.layers else 1e-3)
    assert len(layers) >= 12 and not torch.equal(*(each.channels for each in layers[-1])), "the kernels should run"


@torch.no_grad()
@pytest.mark.parametrize("changes", [{}, {"denoiser": 24, "width": 0}, {"denoiser": 5}, {"momentum": False}])
def test_other_architectures_with_random_weights(changes):
    shipped = um.build_estimator("unfolded_plus")
    network, rng = UnfoldedMM(replace(shipped.network.architecture, layers=5, **changes)), torch.Generator()
    for parameter in network.parameters():
        parameter += 0.03 * torch.randn(parameter.shape, generator=rng)
    assert_alike(*(Guarded(network, shipped.ranges, fused=flag)(small()) for flag in (True, False)))


class Timid(Denoiser):
    def judge_entries(self, features, summary):
        return super().judge_entries(features, summary) - 1


def halved(module, inputs, output):
    return output / 2


def renormed(linear, weight_norm):
    weight_norm(linear)
    next(value for name, value in linear.named_parameters() if name.endswith(("_g", "original0"))).data.mul_(0.5)


CHANGES = {
    "a hook on the layer": lambda net: net.layer.register_forward_hook(lambda _, __, out: (0.9 * out[0], out[1])),
    "a hook on the device network": lambda net: net.denoiser.device_hidden.register_forward_hook(halved),
    "a hook on the entry network": lambda net: net.denoiser.entry_in.register_forward_hook(halved),
    "a pruning mask": lambda net: prune.l1_unstructured(net.denoiser.entry_hidden, "weight", 0.9),
    "weight_norm": lambda net: renormed(net.denoiser.entry_out, parametrizations.weight_norm),
    "the older weight_norm": lambda net: renormed(net.denoiser.device_in, torch.nn.utils.weight_norm),
    "a subclass": lambda net: setattr(net.denoiser, "__class__", Timid),
    "a method of one object": lambda net: setattr(net.denoiser.entry_in, "forward", lambda x: x.repeat(1, 2, 1)),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_network_is_honoured(change):
    fused, plain = (um.build_estimator("unfolded_plus", fused=flag, covariance_layers=0) for flag in (True, False))
    before = um.estimate(small(), fused, adapt="off")
    CHANGES[change](fused.network), CHANGES[change](plain.network)
    after = um.estimate(small(), fused, adapt="off")
    assert_alike(after, um.estimate(small(), plain, adapt="off"))
    assert distance(after.channels, before.channels) > 3e-3


def test_the_layer_returns_three_things_of_its_prior():
    estimator, seen = um.build_estimator("unfolded_plus"), []
    estimator.network.layer.register_forward_hook(lambda _, __, output: seen.append(output[1]))
    um.estimate(small(1, **POINTS["OFDM"]), estimator, adapt="off")
    gain, llr, slope = last = seen[-1]
    assert gain.shape == slope.shape and llr is last.llr
    assert last._replace(llr=-llr).update is last.update is not None


@kernels.Kernel
def evaluated(x, out):
    for i in range(len(x)):
        out[0, i], out[1, i] = exp(x[i, 0]), erfcx(x[i, 1])


def test_the_functions_against_scipy():
    x = np.stack((np.linspace(-60, 60, 9999), np.linspace(0, 7.8, 9999)), 1).astype("f")
    evaluated(x, out := np.empty((2, len(x)), "f"))
    x = x.astype(float)
    np.testing.assert_allclose(out[0], np.exp(x[:, 0]), rtol=6e-6)
    np.testing.assert_allclose(out[1], special.erfcx(x[:, 1]), rtol=2e-6)


@pytest.mark.parametrize("half_width", [0.02, 0.5, 3.0, 100.0])
def test_the_likelihood_from_inside_a_cell_to_far_outside(half_width):
    prediction = torch.linspace(-1, 1, 2 * 5 * 201).view(1, 2, 5, 201) * (half_width + 12)
    cell, spread = (
        (0 * prediction, torch.full_like(prediction, half_width)),
        torch.linspace(0.5, 2, 201)[None, None, None],
    )
    with kernels.allowed(True):
        fused = Cells(*cell, spread, None).derivatives(prediction, spread)
    exact = Cells(*(side.double() for side in cell), spread, None).derivatives(prediction.double(), spread.double())
    assert torch.allclose(fused[0].double(), exact[0], rtol=1e-4, atol=1e-4)
    assert torch.allclose(fused[1].double(), exact[1], atol=5e-3)


def test_gradients_and_double_precision_keep_to_torch():
    data, parameter = torch.ones(1), torch.ones(1, requires_grad=True)
    assert not kernels.usable(data)
    with kernels.allowed(True):
        assert kernels.usable(data) and not kernels.usable(data, parameter) and not kernels.usable(data.double())
        with torch.no_grad():
            assert kernels.usable(data, parameter)


@pytest.mark.parametrize("wanted", ["R", "D", "g", "denoiser.entry_in.weight", "kernels.log_width"])
def test_each_gradient_is_that_of_the_definition(wanted):
    def gradient(fused):
        capture, model = small(1), um.build_estimator("unfolded_plus", fused=fused).requires_grad_(False)
        leaf = (getattr(capture, wanted) if len(wanted) == 1 else model.network.get_parameter(wanted)).requires_grad_()
        return torch.autograd.grad(model(capture).channels.real.sum(), leaf)[0]

    assert distance(gradient(True), gradient(False)) < 1e-2


def test_a_broken_numba_costs_only_time(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.extending", None)
    monkeypatch.setattr(kernels, "_numba", kernels._numba.__wrapped__)
    with pytest.warns(RuntimeWarning, match="numba cannot be imported"):
        result = um.estimate(small())
    assert torch.equal(result.channels, um.estimate(small(), fused=False).channels)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_result_can_be_changed_and_used_by_autograd(dtype):
    result, weight = um.estimate(small(dtype=dtype)), torch.ones((), requires_grad=True)
    (weight * result.llr * result.active * result.channels.abs().sum(1) * result.fit[:, None]).sum().backward()
    result.channels.mul_(2), result.active.logical_not_()
    assert weight.grad.isfinite() and not result.channels.is_inference()
