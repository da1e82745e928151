"""Imports follow the order that docs/architecture.md gives."""

import re

import pytest

from tests.helpers import ROOT

ORDER = ["system", "simulation", "estimators", "checking", "adaptation", "io", "training", "evaluation", "cli"]


@pytest.mark.parametrize("folder", ORDER[:-1])
def test_imports_point_upward(folder):
    place = ORDER.index(folder)
    banned = [f"unfolded_mm.{later}" for later in ORDER[place + 1 :]]
    if place < ORDER.index("training"):
        banned += ["lightning", "hydra", "omegaconf", "matplotlib"]
    for path in (ROOT / "unfolded_mm" / folder).rglob("*.py"):
        imported = re.findall(r"^\s*(?:from|import) ([\w.]+)", path.read_text(encoding="utf-8"), re.MULTILINE)
        assert not [name for name in imported if name.startswith(tuple(banned))], path
