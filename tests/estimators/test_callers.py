"""The library as a guest: subclasses, default dtypes and devices of the caller's choosing."""

import pytest
import torch

import unfolded_mm as um
from tests.helpers import RING, distance, small
from unfolded_mm.registry import ESTIMATORS

NAMES = "workers standard running title built_in site fused single adapts takes_site remarks".split()  # noqa: SIM905


@pytest.mark.parametrize(
    "value", [lambda: 4, lambda: "text", torch.nn.Identity, lambda: torch.nn.Parameter(torch.ones(2))]
)
@pytest.mark.parametrize("method", ["solve", "forward"])
def test_a_subclass_has_its_namespace_to_itself(value, method):
    inner, values = um.build_estimator("mm", iterations=8), {name: value() for name in NAMES}
    mine = type("Mine", (um.Estimator,), {method: lambda self, *given: getattr(inner, method)(*given)})()
    if not isinstance(values["remarks"], int | str):
        del values["remarks"]  # a method for subclasses to override, which torch lets no submodule replace
    for name, own in values.items():
        setattr(mine, name, own)
    assert distance(um.estimate(small(), mine).channels, um.estimate(small(), inner).channels) < 1e-5
    assert all(getattr(mine, name) is own for name, own in values.items())


@pytest.mark.parametrize("name", ["mm", "Mine"])
def test_estimators_keep_their_documented_attributes(name):
    estimator, capture = um.build_estimator(name) if name == "mm" else type(name, (um.Estimator,), {})(), small()
    assert (estimator.adapts, estimator.site, estimator.takes_site) == (True, None, False)
    assert (estimator.title, estimator.built_in) == (name, name == "mm")
    with estimator.running(capture.R.device):
        assert estimator.workers(capture) == 1 and estimator.standard(capture).capture is capture


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {"antenna_positions": RING}) for name in ESTIMATORS if name not in ("lista", "lamp")),
        *((name, {"subcarriers": 12, "pilot_length": 6}) for name in ("unfolded_plus", "hygamp", "angular_gamp")),
        ("unfolded_plus", {"dc_offset_db": -10, "phase_error_deg": "random"}),
        ("unfolded_plus", {"frequency_offset_cycles": 0.3, "power_error_db": 5, "interferers": 1}),
        ("unfolded_plus", {"channel": "shared_angles", "array_rows": 4, "activity": 0.3}),
        ("unfolded_plus", {"subcarriers": 12, "pilot_length": 6, "antenna_delay": 1e-6, "timing_advance": 1e-6}),
    ],
)
def test_the_default_dtype_changes_nothing(name, changes):
    torch.set_default_dtype(torch.float64)
    try:
        double = um.estimate(capture := small(2, **changes), name)
    finally:
        torch.set_default_dtype(torch.float32)
    assert distance(capture.H, (capture := small(2, **changes)).H) < 1e-5
    assert double.channels.dtype == torch.complex64
    assert distance(double.channels, um.estimate(capture, name).channels) < 0.01


def test_weights_go_to_the_device_once_and_the_callers_module_stays(monkeypatch):
    estimator, moves = um.build_estimator("unfolded").to("meta"), []
    monkeypatch.setattr(type(estimator), "to", lambda _, device: moves.append(device) or um.build_estimator("unfolded"))
    assert torch.equal(um.estimate(small(), estimator).channels, um.estimate(small(), "unfolded").channels)
    assert moves == [torch.device("cpu")] and next(estimator.parameters()).is_meta


def test_a_capture_is_a_sequence_of_frames():
    capture = small(5)
    assert len(capture) == 5 and [len(frame) for frame in capture] == [1] * 5
    for index, frames in ((slice(3), [0, 1, 2]), (-1, [4]), ([3, 1], [3, 1]), (torch.arange(5) > 2, [3, 4])):
        part = capture[index]
        assert torch.equal(part.R, capture.R[frames]) and torch.equal(part.H, capture.H[frames])
        assert torch.equal(part.thresholds, capture.thresholds[frames])
    with pytest.raises(um.InputError, match="picks no list of frames"):
        capture[7:]
    with pytest.raises(IndexError):
        capture[5]
