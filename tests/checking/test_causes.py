"""Each usual mistake is named with its remedy, and no other is."""

import re

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import arrays_of, diagnosed, measure

SIZES = {"antennas": 32, "devices": 80, "pilot_length": 40, "channel": "rayleigh"}
ADCS = {
    "unquantised": {"bits": None},
    "1 bit": {"bits": 1, "snr_db": 0},
    "2 bits, clipped": {"bits": 2, "quantiser": "uniform", "clip": 1.2},
    "4 bits": {"bits": 4},
}
SCALED = [adc for adc in ADCS if adc != "1 bit"]


def arrays(adc="unquantised", frames=4, without=(), **changes):
    capture = um.simulate(um.Scenario(**SIZES | ADCS[adc] | changes), frames, 7)
    return {key: value for key, value in arrays_of(capture).items() if key not in without}


def times(values, **factors):
    return values | {key: values[key] * factor for key, factor in factors.items() if key in values}


def fault(values, estimator="unfolded"):
    (only,) = um.estimate(um.Capture(**values), estimator).faults
    return only


def factor(text):
    return float(re.search(r"by (?:about )?([\d.e+-]*\d)", text)[1])


@pytest.mark.parametrize("adc", ADCS)
@pytest.mark.parametrize("change", [np.conj, lambda R: R.imag + 1j * R.real], ids=["Q negated", "I and Q swapped"])
def test_conjugated_samples(adc, change):
    values = arrays(adc, 2)
    assert "conjugate" in fault(values | {"R": change(values["R"])})


@pytest.mark.parametrize("estimator", ["unfolded_plus", "mm", "amp", "oracle"])
def test_conjugated_pilots_with_any_estimator(estimator):
    values = arrays("4 bits", 1)
    assert "conjugate" in fault(values | {"D": values["D"].conj()}, estimator)


def test_conjugated_pilots_with_nothing_else_stated():
    values = arrays("4 bits", 1)
    assert "conjugate" in fault({"R": values["R"], "D": values["D"].conj()})


def test_one_conjugated_frame_is_named():
    values = arrays(frames=5)
    values["R"][3] = values["R"][3].conj()
    assert fault(values).startswith("in frame 3, R fits the conjugate")


def test_reversed_and_transposed_axes():
    values = arrays(frames=1, antennas=40, devices=40)
    assert "reversed" in fault(values | {"D": values["D"][:, ::-1]})
    assert "transpose of D" in fault(values | {"D": values["D"].T})
    assert "along its antennas" in fault(values | {"R": values["R"].swapaxes(1, 2)})


@pytest.mark.parametrize("adc", ADCS)
def test_the_pilots_of_another_cell_are_unexplained(adc):
    values = arrays(adc, 2)
    other = np.random.default_rng(0).choice([1, 1j, -1, -1j], values["D"].shape)
    assert re.search("unexplained: .* Check that D is this cell's", fault(values | {"D": other}))


@pytest.mark.parametrize("adc", SCALED[1:])
@pytest.mark.parametrize("without", [(), ("input_power",)])
def test_thresholds_in_other_units(adc, without):
    values = arrays(adc, without=without)
    deviations = np.sqrt(arrays(adc)["input_power"][:, None] / 2)
    assert "standard deviations" in fault(values | {"thresholds": values["thresholds"] / deviations})
    for scale in (0.1, 1e6):
        text = fault(times(values, thresholds=scale))
        assert "as if the thresholds were in other units" in text
        assert factor(text) == pytest.approx(1 / scale, rel=0.15)


@pytest.mark.parametrize("adc", SCALED)
def test_a_wrong_input_power_is_not_blamed_on_the_thresholds(adc):
    assert "give input_power as" in fault(times(arrays(adc), input_power=0.25))


@pytest.mark.parametrize("without", [(), ("input_power",)])
def test_samples_in_counts(without):
    values = arrays(without=without)
    text = fault(values | {"R": np.round(500 * values["R"])})
    assert "as if R were in other units" in text
    assert factor(text) == pytest.approx(1 / 500, rel=0.1)


@pytest.mark.parametrize("adc", ADCS)
def test_scaled_pilots(adc):
    assert "unit norm" in fault(times(arrays(adc), D=40**-0.5))
    assert factor(fault(times(arrays(adc), D=3))) == pytest.approx(1 / 3, rel=0.01)


@pytest.mark.parametrize("adc", ADCS)
@pytest.mark.parametrize("scale", [0.5, 2, 1e3])
def test_scaled_gains(adc, scale):
    text = fault(times(arrays(adc), g=scale))
    assert "multiply g" in text
    assert factor(text) == pytest.approx(1 / scale, rel=0.2)


def test_gross_errors_show_in_a_crowd():
    values = arrays(frames=2, devices=400, pilot_length=16, activity=0.2)
    for wrong, text in ((times(values, D=0.25), "unit norm"), (times(values, g=1e9), "less than one device")):
        assert text in fault(wrong, "oracle")


def test_gains_in_other_forms():
    values = arrays(power_control="fractional", snr_db=20, activity=0.15)
    assert "amplitudes" in fault(values | {"g": values["g"] ** 0.5})
    assert "order of the rows" in fault(values | {"g": values["g"][::-1]})
    faint = times(values, R=1e-5, g=1e-10, noise_var=1e-10, input_power=1e-10)
    assert "a loss in dB" in fault(faint | {"g": -10 * np.log10(faint["g"])})


@pytest.mark.parametrize("adc", ["unquantised", "4 bits"])
@pytest.mark.parametrize(("stated", "cause"), [(0.562, "sigma"), (0.158, "one real part"), (5, "in dB")])
def test_noise_in_other_forms(adc, stated, cause):
    text = fault(arrays(adc, snr_db=5) | {"noise_var": stated})
    assert re.findall("sigma|one real part|in dB", text) == [cause]
    assert float(re.search(r"show about ([\d.]+)", text)[1]) == pytest.approx(0.316, rel=0.2)


@pytest.mark.parametrize("scale", [1, np.exp(0.7j), -2])
def test_devices_with_one_pilot(scale):
    values = arrays(frames=1)
    first, second = np.flatnonzero(~values["s"][0])[[3, 40]]
    values["D"][second] = scale * values["D"][first]
    assert fault(values).startswith(f"devices {first} and {second} have the same pilot")


@pytest.mark.parametrize("changes", [{"interferers": 3}, {"frequency_offset_cycles": 1}], ids=str)
def test_what_the_model_lacks_is_unexplained(changes):
    capture = um.Capture(**arrays("4 bits", **changes))
    result = um.build_estimator("unfolded_plus")(capture)
    found = diagnosed(capture, result, measure(capture, result))
    assert len(found.faults) == 1 and "unexplained" in found.faults[0]
    assert not found.explained


def test_a_poor_fit_in_a_busy_cell_is_reported_with_no_cause():
    capture = um.Capture(**arrays("4 bits", pilot_length=14))
    shrunk = Spoilt(lambda H, s: (0.35 * H, s))(capture)
    found = diagnosed(capture, shrunk, measure(capture, shrunk), "mine")
    assert re.match(r"the fit is bad, and its cause unexplained: mine leaves 4\d%", found.faults[0])


def test_zero_frames():
    values = arrays(without=("input_power",))
    values["R"][2] = 0
    assert "all zero in frame 2" in fault(values)
    assert "all zero in every frame" in fault(times(values, R=0))
    assert "all zero in every frame" in fault({"R": 0 * values["R"], "D": values["D"]})


@pytest.mark.parametrize("adc", ADCS)
def test_mm_paper_stuck_at_zero(adc):
    result = um.estimate(um.Capture(**arrays(adc, 1)), "mm_paper", epsilon=1e-6, a=1e-3, b=1e-3, iterations=20)
    assert len(result.faults) == 1
    assert re.match("mm_paper failed, as it is stuck at zero.*tune epsilon", result.faults[0])


class Spoilt(torch.nn.Module):
    needs = ("s",)

    def __init__(self, spoil):
        super().__init__()
        self.spoil = spoil

    def forward(self, capture):
        sound = um.build_estimator("oracle")(capture)
        return um.Estimate(*self.spoil(sound.channels, sound.active), sound.llr)


@pytest.mark.parametrize(
    "spoil",
    [lambda H, s: (H.conj(), s), lambda H, s: (2 * H, s), lambda H, s: (H, s & False), lambda H, s: (H, s | True)],
    ids=["conjugated", "doubled", "none listed", "all listed"],
)
def test_a_broken_module_is_blamed_and_not_the_data(spoil):
    assert fault(arrays("4 bits"), Spoilt(spoil)).startswith("Spoilt failed")
