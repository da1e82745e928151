"""The rows of a comparison: a user's own models, the weights of each, the fair rivals, and the table as LaTeX."""

import csv
import shutil
import sys
from pathlib import Path

import pytest
import torch

import unfolded_mm as um
from tests.evaluation.test_sweep import BASE, config
from tests.helpers import ROOT, run_sweep
from unfolded_mm.estimators.unfolded.architecture import Architecture
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.evaluation import models
from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.recipes import recipes_of
from unfolded_mm.evaluation.records import load_points
from unfolded_mm.evaluation.table import latex, result_rows, summary
from unfolded_mm.io.overrides import Given

RELEASED = ROOT / "tests/released"
NET = """
import torch, unfolded_mm as um

class Net(um.Estimator):
    def __init__(self):
        super().__init__()
        self.scale, self.inner = torch.nn.Parameter(torch.zeros(())), um.build_estimator("amp")

    def forward(self, capture):
        result = self.inner(capture)
        return um.Estimate(self.scale * result.channels, result.active, result.llr)

class Other(Net):
    pass
"""


def table(*overrides):
    records = run_sweep(config(*BASE, "frames=1", "trace_frames=0", *overrides), Path("out"))
    return {row["estimator"]: row for row in result_rows(Arrangement.of(records))}


@pytest.fixture
def net(monkeypatch):
    """Saves a ``Net`` with the scale that it is given."""
    Path("own_net.py").write_text(NET)
    monkeypatch.syspath_prepend(Path.cwd())

    def save(path, scale):
        model = um.build_estimator("own_net.Net")
        torch.nn.init.constant_(model.scale, scale)
        um.save_weights(model, path)

    save("net.safetensors", 1)
    yield save
    sys.modules.pop("own_net", None)


@pytest.mark.parametrize("words", [["estimators=[amp]", "network=own_net.Net"], ["estimators=[amp,own_net.Net]"]])
def test_a_users_network_gets_its_weights(net, words):
    found = table(*words, "weights=net.safetensors")
    assert {name: row["weights"] for name, row in found.items()} == {"amp": "", "own_net.Net": "net.safetensors"}
    assert found["own_net.Net"]["nmse_db"] == pytest.approx(found["amp"]["nmse_db"]) and found["amp"]["nmse_db"] < -5
    assert table(*words)["own_net.Net"]["nmse_db"] == 0


def test_a_file_imports_nothing_and_a_class_must_have_its_weights(net):
    del sys.modules["own_net"]
    for words in ([], ["network=own_net.Other"]):
        with pytest.raises(um.InputError, match=r"is for the estimator own_net\.Net"):
            table("weights=net.safetensors", *words)
    assert "own_net" not in sys.modules
    with pytest.raises(um.InputError, match=r"no file of weights was trained with own_net\.Net"):
        table(f"weights='{RELEASED}/weights_1.safetensors'", "prior=own_net.Net")


def test_a_point_is_run_again_when_weights_or_code_change(net, monkeypatch):
    def points_after_a_run():
        table("estimators=[unfolded]", "network=own_net.Net", "weights=net.safetensors")
        return len(load_points(Path("out")))

    assert (points_after_a_run(), points_after_a_run()) == (1, 1)
    net("net.safetensors", 0.5)
    assert points_after_a_run() == 2
    Path("own_net.py").write_text(NET.replace('"amp"', '"hygamp"'))
    assert points_after_a_run() == 3
    monkeypatch.setattr(models, "shipped_weights", lambda name: RELEASED / f"shipped_1/{name}.safetensors")
    assert points_after_a_run() == 4


def test_each_row_names_its_weights_and_the_rivals_follow_the_users_stack():
    um.save_weights(UnfoldedMM(Architecture(layers=3, oversampling=2)), "small.safetensors")
    words = "estimators=[unfolded,mm_same_grid,mm_same_depth]", "weights=small.safetensors"
    records = run_sweep(config(*BASE, "frames=1", *words), Path("out"))
    assert [(line[1], line[-1]) for line in summary(Arrangement.of(load_points(Path("out"))))] == [
        ("estimator", "weights"),
        ("unfolded", "shipped"),
        ("unfolded-small", "small.safetensors"),
        ("mm_same_grid", ""),
        ("mm_same_depth", ""),
    ]
    assert records[0].recipes["mm_same_grid"] == {"estimator": "mm", "oversampling": 2}
    assert records[0].recipes["mm_same_depth"] == {"estimator": "mm", "oversampling": 2, "iterations": 3}
    shipped = um.build_estimator("unfolded").network.architecture
    rival = recipes_of(config(), Given(), {})["mm_same_depth"]
    assert (rival["oversampling"], rival["iterations"]) == (shipped.oversampling, shipped.layers)


@pytest.mark.parametrize("preset", sorted(path.stem for path in (ROOT / "conf/experiment").iterdir()))
def test_a_preset_that_compares_mm_with_unfolded_has_mm_on_the_same_grid(preset):
    names = {*config(f"experiment={preset}")["estimators"]}
    assert not {"mm", "unfolded"} <= names or {"mm_same_grid", "mm_same_depth"} <= names


def test_a_released_point_gives_the_released_table_and_then_the_weights():
    shutil.copytree(RELEASED / "points", "out/points")
    (row,) = result_rows(Arrangement.of(load_points(Path("out"))))
    with (RELEASED / "results_1.csv").open(newline="") as file:
        (released,) = csv.DictReader(file)
    assert {key: "" if row[key] is None else str(row[key]) for key in released} == released
    assert list(row)[-2:] == ["weights", "weights_sha256"]


def test_latex_sets_any_text_as_it_stands():
    lines = [["point", "estimator", "dB"], ["[a] 5% & $x^2$", r"m_m\{#~}-2", "-1.5 +- 0.1"], ["", "*|", "<1e-03"]]
    assert latex(lines).splitlines() == [
        r"\begin{tabular}{llr}",
        r"\toprule",
        r"point & estimator & dB \\",
        r"\midrule",
        r"{[}a] 5\% \& \$x\^{}2\$ & m\_m\textbackslash \{\#\~{}\}$-$2 & $-$1.5 $\pm$ 0.1 \\",
        r" & {*}$|$ & $<$1e-03 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
