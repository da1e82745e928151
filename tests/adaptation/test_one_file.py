"""The two files of docs/architecture.md are all that a new impairment and a new misreading need."""

import re
import sys
from pathlib import Path

import pytest
import torch

import unfolded_mm as um
from tests.helpers import ROOT, small
from unfolded_mm.adaptation import blocks, hypotheses
from unfolded_mm.checking import conventions
from unfolded_mm.checking.causes import pilots
from unfolded_mm.checking.discovery import gathered

IMPAIRMENT, MISREADING = re.findall(r"```py\n(.*?)```", (ROOT / "docs/architecture.md").read_text("utf-8"), re.DOTALL)


@pytest.fixture
def added(monkeypatch):
    def add(package, text, name):
        Path("new_one.py").write_text(text)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(Path.cwd())])
        return gathered(package, name)

    yield add
    for package in (hypotheses, conventions):
        sys.modules.pop(f"{package.__name__}.new_one", None)


def test_an_impairment(added, monkeypatch):
    sound = small(4, bits=None)
    capture = um.Capture(sound.R * 10 ** (sound.times / 100).float(), sound.D, sound.g, sound.noise_var, H=sound.H)
    monkeypatch.setattr(
        blocks, "HYPOTHESES", sorted(added(hypotheses, IMPAIRMENT, "HYPOTHESIS"), key=lambda h: h.order)
    )
    monkeypatch.setattr(blocks, "KINDS", (*blocks.KINDS, "settling"))
    result = um.estimate(capture, strict=True)
    assert re.fullmatch(
        r"found and corrected a gain that changes by (5\.[89]|6\.[012]) dB over the pilot", *result.notes
    )
    assert um.score(result, capture).nmse_db < um.score(um.estimate(sound), sound).nmse_db + 1


def test_a_misreading(added, monkeypatch):
    capture = small(2, bits=None)
    monkeypatch.setattr(pilots, "_SOURCES", added(conventions, MISREADING, "changes"))
    (fault,) = um.estimate(capture.updated(R=capture.R * (-1) ** torch.arange(30))).faults
    assert "negate every other sample" in fault
