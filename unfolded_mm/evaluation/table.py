"""Results as rows: results.csv, times.csv, and the short table that people read."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.identity import budget_of
from unfolded_mm.evaluation.intervals import rate_interval
from unfolded_mm.evaluation.records import FORMAT_VERSION
from unfolded_mm.io.atomic import atomic_path
from unfolded_mm.settings import flatten

SUMMARY_HEADER = (
    "point",
    "estimator",
    "NMSE dB",
    "vs oracle",
    "FNR (misses)",
    "FPR (false alarms)",
    "redone",
    "ms/frame",
)
# A signed number, alone or followed by words that neither call a function nor name another file or program.
_QUANTITY = re.compile(r"[+-]\d*\.?\d+(e[+-]?\d+)?((,? ?[^\W\d]|%|, )(?!.*\w\()[^|!]*)?", re.IGNORECASE)


def result_rows(points: Arrangement) -> list[dict[str, Any]]:
    """A row per point and estimator. Times are left out, so that equal runs give equal files."""
    rows = []
    for record in points.records:
        settings = flatten(record.scenario) | {"seed": record.definition["seed"], "format_version": FORMAT_VERSION}
        settings |= budget_of(record) | {key: points.value(record, key) for key in points.keys}
        for name, outcome in record.outcomes.items():
            score, target = outcome.score, record.definition["target_fpr"]
            row: dict[str, Any] = {"estimator": name, "point": points.name(record)}
            row |= {key: getattr(score, key) for key in ("nmse_db", "mse", "tpr", "fnr", "fpr")}
            row |= {
                key: getattr(score, key) for key in ("frames", "misses", "active", "false_alarms", "silent", "redone")
            }
            row["fnr_low"], row["fnr_high"] = rate_interval(score.misses, score.active)
            row["fpr_low"], row["fpr_high"] = rate_interval(score.false_alarms, score.silent)
            row |= {"fnr_at_target_fpr": outcome.roc.fnr_at(target), "target_fpr": target}
            rows.append(row | {key: value for key, value in settings.items() if key not in row})
    return rows


def time_rows(points: Arrangement) -> list[dict[str, Any]]:
    """The times that go with ``result_rows``, row for row."""
    return [
        {"estimator": name, "point": points.name(record), "ms_per_frame": 1000 * each.seconds / each.score.frames}
        | {"frames": each.score.frames, "format_version": FORMAT_VERSION}
        for record in points.records
        for name, each in record.outcomes.items()
    ]


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(row.get(key)) for key in columns] for row in rows)


def _inert(cell: Any) -> Any:
    """``cell``, behind an apostrophe if a spreadsheet would run it as a formula."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(tuple("=@+-")) and not _QUANTITY.fullmatch(cell)
    return f"'{cell}" if formula else cell


def summary_rows(points: Arrangement) -> list[list[str]]:
    """Text cells under ``SUMMARY_HEADER``."""
    rows = []
    for record in points.records:
        reference = record.outcomes["oracle"].score.nmse_db if "oracle" in record.outcomes else None
        for order, (name, outcome) in enumerate(record.outcomes.items()):
            score, nmse = outcome.score, outcome.score.nmse_db
            rows.append(
                [
                    "" if order else points.name(record),
                    name,
                    "n/a" if nmse is None else f"{nmse:.2f}",
                    "" if nmse is None or reference is None else f"{nmse - reference:+.2f}",
                    _rate(score.misses, score.active),
                    _rate(score.false_alarms, score.silent),
                    str(score.redone),
                    f"{1000 * outcome.seconds / score.frames:.1f}",
                ]
            )
    return rows


def _rate(errors: int, trials: int) -> str:
    if not trials:
        return "n/a"
    return f"{errors / trials:.1e} ({errors})" if errors else f"<{rate_interval(0, trials)[1]:.1e} (0)"
