"""Results as rows: results.csv, times.csv, and the short table that people read, also as LaTeX."""

import csv
import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import sem

from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.identity import budget_of, conditions_of
from unfolded_mm.evaluation.records import SHIPPED, PointRecord
from unfolded_mm.io.atomic import atomic_path
from unfolded_mm.settings import flatten

# Of both CSV files. A column that is added needs no new version.
FORMAT_VERSION = 1
# A signed number, alone or followed by words that neither call a function nor name another file or program.
_QUANTITY = re.compile(r"[+-]\d*\.?\d+(e[+-]?\d+)?((,? ?[^\W\d]|%|, )(?!.*\w\()[^|!]*)?", re.IGNORECASE)
# Each pattern, and what sets it in LaTeX. A row that began with [ or * would be read as part of the \\ before it.
_LATEX = {
    r"\\": r"\\textbackslash ",
    r"[&%$#_{}]": r"\\\g<0>",
    r"[~^]": r"\\\g<0>{}",
    r"[\[*]": r"{\g<0>}",
    r"[<>|]|(?<![\w+])-(?=\d)": r"$\g<0>$",
    r"\+-": r"$\\pm$",
}


def result_rows(points: Arrangement) -> list[dict[str, Any]]:
    """A row per point and estimator. Times are left out, so that equal runs give equal files."""
    rows = []
    for record in points.records:
        settings = flatten(record.scenario) | {"seed": record.definition["seed"], "format_version": FORMAT_VERSION}
        settings |= budget_of(record) | {key: conditions_of(record).get(key) for key in points.keys}
        for name, outcome in record.outcomes.items():
            target = settings["target_fpr"]
            row = {"estimator": name, "point": points.name(record), **outcome.metrics}
            row |= {"fnr_at_target_fpr": outcome.roc.fnr_at(target), "target_fpr": target}
            row |= {key: value for key, value in settings.items() if key not in row}
            digest = record.recipes[name].get("weights") or record.recipes[name].get(SHIPPED)
            rows.append(row | {"weights": record.weights[name], "weights_sha256": digest})
    return rows


def time_rows(points: Arrangement) -> list[dict[str, Any]]:
    """The times that go with ``result_rows``, row for row."""
    return [
        {"estimator": name, "point": points.name(record), "ms_per_frame": each.ms_per_frame}
        | {"frames": each.score.frames, "format_version": FORMAT_VERSION}
        for record in points.records
        for name, each in record.outcomes.items()
    ]


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(_inert, line) for line in _lines(rows))


def _lines(rows: Sequence[dict[str, Any]]) -> list[list[Any]]:
    """The header, and the cells of ``rows``. One that a row lacks is empty."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    return [header, *([row.get(key, "") for key in header] for row in rows)]


def _inert(cell: Any) -> Any:
    """``cell``, behind an apostrophe if a spreadsheet would run it as a formula."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(tuple("=@+-")) and not _QUANTITY.fullmatch(cell)
    return f"'{cell}" if formula else cell


def summary(points: Arrangement) -> list[list[str]]:
    """The short table's header and rows, as text."""
    return _lines(
        [
            {"point": "" if order else points.name(record), "estimator": name}
            | (_by_likelihood if outcome.held_out else _by_truth)(record, name)
            | {"redone": str(outcome.score.redone), "ms/frame": f"{outcome.ms_per_frame:.1f}"}
            | {"weights": record.weights[name]}
            for record in points.records
            for order, (name, outcome) in enumerate(record.outcomes.items())
        ]
    )


def _by_truth(record: PointRecord, name: str) -> dict[str, str]:
    metrics, oracle = record.outcomes[name].metrics, record.outcomes.get("oracle")

    def rate(kind: str, errors: str) -> str:
        if metrics[kind] is None:
            return "n/a"
        return f"{metrics[kind]:.1e} ({metrics[errors]})" if metrics[errors] else f"<{metrics[f'{kind}_high']:.1e} (0)"

    nmse = metrics["nmse_db"]
    return {
        "NMSE dB": "n/a" if nmse is None else f"{nmse:.2f}",
        "vs oracle": "" if nmse is None or oracle is None else f"{nmse - oracle.score.nmse_db:+.2f}",
        "FNR (misses)": rate("fnr", "misses"),
        "FPR (false alarms)": rate("fpr", "false_alarms"),
    }


def _by_likelihood(record: PointRecord, name: str) -> dict[str, str]:
    """All estimators predict the same symbols, so the standard error is that of paired differences."""
    own, best = record.outcomes[name].held_out, max((each.held_out for each in record.outcomes.values()), key=sum)
    losses = np.subtract(own, best)
    error = f" +- {sem(losses):.4f}" if len(own) > 1 else ""
    return {
        "log-likelihood": f"{statistics.fmean(own):.4f}",
        "vs best": "" if own is best else f"{losses.mean():.4f}{error}",
    }


def latex(lines: Sequence[Sequence[str]]) -> str:
    """A ``summary`` as a tabular for the package booktabs, with a rule above each point."""
    text = [r"\begin{tabular}{ll" + "r" * len(lines[0][2:]) + "}"]
    for line in lines:
        if line[0]:
            text.append(r"\toprule" if line is lines[0] else r"\midrule")
        cells = line
        for pattern, escaped in _LATEX.items():
            cells = [re.sub(pattern, escaped, cell) for cell in cells]
        text.append(" & ".join(cells) + r" \\")
    return "\n".join([*text, r"\bottomrule", r"\end{tabular}", ""])
