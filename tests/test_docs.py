"""The manual's ``python`` and ``bash`` blocks, run in order. Blocks marked ``sh`` are too long to run here."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from tests.helpers import ROOT
from unfolded_mm.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture
def own_modules(monkeypatch):
    """Commands add the working folder to the path, and import the pages' modules from it."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)  # which tests/evaluation covers
    yield
    for script in Path().glob("*.py"):
        sys.modules.pop(script.stem, None)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_snippets_run(page, own_modules):
    """In this process, as starting one takes longer than most snippets do."""
    for language, code in blocks(page):
        if language == "bash":
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "unfolded-mm"
                main(arguments)
        else:
            name = re.match(r"# (\w+\.py)\n", code)
            script = Path(name[1] if name else "snippet.py")
            script.write_text(code, encoding="utf-8")
            runpy.run_path(str(script), run_name="__main__")


def test_the_first_commands_run_in_a_shell():
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    code = next(code for language, code in blocks(PAGES[0]) if language == "bash")
    done = subprocess.run(["bash", "-ec", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_tutorial_runs_and_ends_in_a_figure():
    cells = json.loads((ROOT / "docs/tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    lines = [line for cell in cells if cell["cell_type"] == "code" for line in "".join(cell["source"]).splitlines()]
    names = {}
    exec("\n".join(line for line in lines if not line.startswith("%")), names)
    figure = names[lines[-1]]
    assert isinstance(figure, Figure)
    curves = {line.get_label(): line.get_xydata()[:, 1] for line in figure.axes[0].lines}
    assert (curves["unfolded_plus"] < curves["mm"]).all() and (curves["your prior"] < curves["mm"]).all()
