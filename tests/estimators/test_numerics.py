"""Gradients through the ADC, autocast, working precision, the shortcuts, and sizes that would exhaust the memory."""

import pytest
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, distance, small
from unfolded_mm.estimators.precision import working_dtype
from unfolded_mm.system.operator import Operator
from unfolded_mm.system.planes import to_planes


@pytest.mark.parametrize(("bits", "scale"), [(4, 1), (2, 50)])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("unfolded_plus", {}),
        ("unfolded", {}),
        ("mm", {}),
        ("mm", {"covariance": "full"}),
        ("mm_paper", {"epsilon": 0.1}),
    ],
)
def test_the_gradient_predicts_a_change_in_the_signal(name, settings, bits, scale):
    clean = small(3, bits=None, snr_db=5, dtype=torch.complex128, antennas=32)
    fitted = um.Quantiser.lloyd_max(bits).scaled((clean.input_power / 2).sqrt())
    quantiser, model = um.Quantiser(fitted.thresholds, scale * fitted.levels), um.build_estimator(name, **settings)

    def agreement(samples):
        tables = {"thresholds": quantiser.thresholds, "levels": quantiser.levels}
        capture = um.Capture(samples, clean.D, clean.g, clean.noise_var, input_power=clean.input_power, **tables)
        return (model(capture).channels * clean.H.conj()).real.sum()

    samples = quantiser(clean.R).requires_grad_()
    (gradient,) = torch.autograd.grad(agreement(samples), samples)
    up, down = (quantiser(clean.R + step * clean.H @ clean.D) for step in (0.05, -0.05))
    with torch.no_grad():
        change = float(agreement(up) - agreement(down))
    assert float((gradient.conj() * (up - down)).real.sum()) == pytest.approx(change, rel=0.3)


@pytest.mark.parametrize("name", ["unfolded_plus", "unfolded", "mm"])
def test_autocast_changes_nothing(name):
    capture, model = small(2), um.build_estimator(name)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        cast = model(capture).channels.detach(), um.estimate(capture, model).channels
    assert all(distance(each, model(capture).channels.detach()) < 1e-5 for each in cast)


@pytest.mark.parametrize(
    ("sizes", "settings"), [((2, 16_000), {"covariance": "full"}), ((16_000, 2), {"grid": "angle"})]
)
def test_settings_that_would_exhaust_the_memory_are_refused(sizes, settings):
    capture = small(1, antennas=sizes[0], pilot_length=sizes[1], devices=2, channel="rayleigh")
    with pytest.raises(um.InputError, match="over the limit"):
        um.estimate(capture, "mm", **settings)


def test_a_double_capture_is_computed_in_single_and_returned_in_double():
    capture = small(2, dtype=torch.complex128)
    auto, single, double = (um.estimate(capture, "mm", precision=each) for each in ("auto", "single", "double"))
    assert (auto.channels.dtype, auto.llr.dtype, auto.fit.dtype) == (torch.complex128, torch.float64, torch.float64)
    assert torch.equal(auto.channels, single.channels)
    assert 0 < distance(auto.channels, double.channels) < 1e-3


def test_double_is_kept_where_single_would_lose():
    values = arrays_of(plain := small(1, bits=None, dtype=torch.complex128))
    tiny = um.Capture(values["R"] * 1e-25, values["D"], values["g"] * 1e-50, 1e-51)
    clean = small(1, bits=None, snr_db=90, dtype=torch.complex128)
    for capture, name in ((tiny, "mm"), (clean, "amp"), (plain, "mm_paper")):
        assert working_dtype("auto", capture, um.build_estimator(name)) == torch.complex128


def test_shortcuts_lose_little_and_keep_frames_apart():
    capture = small(6, antennas=64, pilot_length=60, devices=100)
    fast, full = um.estimate(capture, tolerance=0.05), um.estimate(capture, shortcuts=False)
    assert um.score(um.estimate(capture), capture).nmse_db < um.score(full, capture).nmse_db + 0.15
    assert not torch.equal(fast.channels, full.channels)
    assert um.score(fast, capture).nmse_db < um.score(full, capture).nmse_db + 0.3
    alone = torch.cat([um.estimate(capture.select(slice(f, f + 1)), tolerance=0.05).channels for f in range(6)])
    assert distance(alone, fast.channels) < 2e-3
    early, late = (um.estimate(capture, tolerance=each, covariance_layers=0).channels for each in (0.05, 0))
    assert distance(early, late) > 5e-3, "it should have stopped early"
    with pytest.raises(um.InputError, match="tolerance has no effect"):
        um.estimate(capture, shortcuts=False, tolerance=0.05)


@pytest.mark.parametrize("name", ["unfolded_plus", "unfolded", "mm"])
def test_an_ofdm_frame_in_which_every_device_is_ruled_out(name):
    capture = small(1, pilot_length=4, subcarriers=24, activity=1e-6, bits=None)
    assert not um.estimate(capture, name).active.any()


@pytest.mark.parametrize("shape", [(1, 9, 14), (1, 100, 200), (2, 150, 120)])
def test_both_forms_of_the_pilot_product_are_the_complex_one(shape):
    rng = torch.Generator()
    matrix = torch.randn(shape, dtype=torch.complex128, generator=rng)
    x, z = (torch.randn(2, rows, 3, dtype=matrix.dtype, generator=rng) for rows in (shape[2], shape[1]))
    operator = Operator.of(matrix)
    assert distance(operator.apply(to_planes(x)), to_planes(matrix @ x)) < 1e-14
    assert distance(operator.adjoint(to_planes(z)), to_planes(matrix.mH @ z)) < 1e-14
