"""Imports follow the order that docs/architecture.md gives, and the old ones still work."""

import re
from graphlib import TopologicalSorter
from importlib import import_module

import pytest

from tests.helpers import ROOT
from unfolded_mm.moved import MOVED

ORDER = [
    "system",
    "operations",
    "simulation",
    "estimators",
    "checking",
    "adaptation",
    "io",
    "training",
    "evaluation",
    "cli",
]
PACKAGE = ROOT / "unfolded_mm"


def imports(path):
    """The modules that ``path`` imports, and the names that it takes from them, less the package's own name."""
    text = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", path.read_text(encoding="utf-8"))
    found = re.findall(r"^\s*(?:from|import) ([\w.]+)(?: import (\w+))?", text, re.MULTILINE)
    return {name.removeprefix("unfolded_mm.") for module, first in found for name in (module, f"{module}.{first}")}


IMPORTS = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): imports(path) for path in PACKAGE.rglob("*.py")}


def offenders(among, banned):
    return [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if module.startswith(among) and f"{name}.".startswith(tuple(f"{each}." for each in banned))
    ]


@pytest.mark.parametrize("folder", ORDER[:-1])
def test_imports_point_upward(folder):
    place = ORDER.index(folder)
    frameworks = ["lightning", "hydra", "omegaconf", "matplotlib"] if place < ORDER.index("training") else []
    assert not offenders(f"{folder}.", ORDER[place + 1 :] + frameworks)


@pytest.mark.parametrize(("part", "other"), [("steps", "priors"), ("priors", "steps")])
def test_steps_and_priors_know_neither_each_other_nor_the_loop(part, other):
    banned = [f"estimators.{name}" for name in (other, "unfolded", "baselines", "mm", "stack")]
    assert not offenders(f"estimators.{part}.", banned)


def test_no_import_runs_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) > IMPORTS.keys()


def test_only_operations_know_of_kernels():
    users = {module for module, _ in offenders("", ["operations.kernels", "operations.elementary", "numba"])}
    # The base class turns its setting ``fused`` into their permission.
    assert {module for module in users if not module.startswith("operations.")} == {"estimators.base"}


@pytest.mark.parametrize("old", MOVED)
def test_a_module_that_moved_keeps_its_old_path(old):
    names, home = vars(import_module(f"unfolded_mm.{old}")), import_module(f"unfolded_mm.{MOVED[old][0]}")
    assert old not in IMPORTS and not offenders("", [old])
    assert all(names[name] is value for name, value in vars(home).items() if not name.startswith("__"))
