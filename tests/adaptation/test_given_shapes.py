"""Whatever is corrected, a user's estimator sees the shapes that the user gave."""

from pathlib import Path

import pytest
import torch

import unfolded_mm as um
from tests.evaluation.test_sweep import config
from tests.helpers import SMALL_OVERRIDES, run_sweep, scored, small

FAULTS = {"frequency_offset_cycles": 0.5, "power_error_db": 8, "interferers": 2}


class Watcher(torch.nn.Module):
    """Notes the shape of D, and the length and the rank of g."""

    ofdm = True

    def __init__(self):
        super().__init__()
        self.inner, self.shapes = um.build_estimator("unfolded_plus"), set()

    def forward(self, capture):
        self.shapes.add((capture.D.shape, capture.g.shape[-1], capture.g.ndim))
        return self.inner(capture)


class Strict(Watcher, um.Estimator):
    def forward(self, capture):
        assert capture.D.shape == (50, 30) and capture.g.shape == (50,)
        return super().forward(capture)


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"frequency_offset_cycles": 0.5}, "frequency offsets"),
        ({"power_error_db": 8, "activity": 0.2}, "power errors"),
        ({"frequency_offset_cycles": 0.5, "subcarriers": 12, "pilot_length": 8}, "frequency offsets"),
    ],
)
def test_it_gains_from_the_devices_corrections_in_the_given_shapes(changes, found):
    capture, watcher = small(4, **changes), type("Mine", (Watcher, um.Estimator), {})()
    result = um.estimate(capture, watcher, check=False)
    assert watcher.shapes == {(capture.D.shape, 50, 1)} and any(found in note for note in result.notes)
    assert um.score(result, capture).nmse_db == pytest.approx(scored(capture, None, check=False).nmse_db, abs=0.5)


def test_a_plain_module_gets_no_interferers_and_keeps_a_frame_axis_that_was_given():
    capture, watcher = small(3, **FAULTS), Watcher()
    assert any("interference" in note for note in um.estimate(capture, check=False).notes)
    um.estimate(capture.updated(g=capture.g.expand(3, -1)), watcher, check=False)
    assert watcher.shapes == {((50, 30), 50, 2)}


def test_an_evaluation_keeps_the_shapes_too():
    faults = [f"scenario.{key}={value}" for key, value in FAULTS.items()]
    settings = config(*SMALL_OVERRIDES, *faults, "frames=3", f"estimators=[{__name__}.Strict]")
    on, off = (run_sweep(settings | {"adapt": each}, Path("out"))[0].outcomes for each in ("auto", "off"))
    ((on,), (off,)) = on.values(), off.values()
    assert on.score.nmse_db < off.score.nmse_db - 1 and on.trace == pytest.approx([on.score.nmse_db], abs=0.5)
