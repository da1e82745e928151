"""Running commands in the test's own process."""

import csv
from pathlib import Path

import pytest

from unfolded_mm.cli.main import main


def failure(capsys, *arguments, code=2):
    """The one line that a command ends with."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        main(list(arguments))
    assert stop.value.code == code
    (line,) = capsys.readouterr().err.splitlines()
    return line


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def rows(folder):
    with Path(folder, "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def evaluate(*arguments, folder="out"):
    """The rows of a very short evaluation."""
    place = f"hydra.{'sweep' if '-m' in arguments else 'run'}.dir={folder}"
    main(["evaluate", *arguments, "frames=1", "trace_frames=0", "estimators=[oracle]", place])
    return rows(folder)


def own_preset(text, name="own"):
    """The arguments that run ``text`` as a preset."""
    Path("mine/experiment").mkdir(parents=True, exist_ok=True)
    Path(f"mine/experiment/{name}.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return "--config-dir=mine", f"experiment={name}"
