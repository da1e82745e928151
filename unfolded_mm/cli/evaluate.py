"""``unfolded-mm evaluate``."""

import os
import sys
import traceback
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from unfolded_mm.cli.config import given_settings, plain, run_folder, run_under_hydra
from unfolded_mm.cli.errors import clean_exit
from unfolded_mm.cli.folder import PLANS, forget_plans, record_config
from unfolded_mm.cli.text import board_hint
from unfolded_mm.errors import InputError, check_choice, check_integer
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.io.lock import locked, sharing
from unfolded_mm.settings import build
from unfolded_mm.tables import table

if TYPE_CHECKING:
    from unfolded_mm.evaluation.records import PointRecord
    from unfolded_mm.evaluation.style import Look


def main(arguments: list[str] | None = None) -> None:
    with clean_exit():
        run_under_hydra("evaluate", _task, arguments)


class MergeJobs(Callback):
    """After a multirun, on this machine or on a cluster, reports on the points of all its jobs."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        try:
            with clean_exit():
                if wanted := _planned(folder):  # jobs that only merge have none
                    _merge(folder, config, wanted)
        except Exception:  # Hydra would make a warning of it, and exit with 0
            traceback.print_exc()
            raise SystemExit(1) from None


def _task(composed: DictConfig) -> None:
    config, hydra = plain(composed), HydraConfig.get()
    _look(composed)  # a mistake in it shows before any work is done
    if config["merge"] is not None:
        _merge(Path(str(config["merge"])), composed)
        return
    if config["size"] != "quick":
        if "sizes" not in config:
            raise InputError("size has no effect without an experiment that has sizes: give frames in its place")
        check_choice("size", config["size"], config["sizes"])
    check_integer("shards", config["shards"])
    check_integer("shard", config["shard"], 0, config["shards"] - 1)
    # As with "python evaluate.py", an estimator's module may lie in the working folder.
    sys.path.append(hydra.runtime.cwd)
    multirun = hydra.mode == RunMode.MULTIRUN
    folder = Path(hydra.runtime.cwd, hydra.sweep.dir) if multirun else run_folder()
    if config["trained"] and os.environ.get("LOCAL_RANK", "0") != "0":  # started by Lightning, to help train
        from unfolded_mm.cli.trained import train_models

        train_models(config["trained"], folder, multirun, lock=False)
        return
    from unfolded_mm.evaluation.identity import identity
    from unfolded_mm.evaluation.sweep import Sweep

    # A job of a multirun, or a shard, does a part of the work and leaves the report to a merge.
    part = f"job-{hydra.job.num}" if multirun else f"shard-{config['shard']}" if config["shards"] > 1 else None
    with sharing(folder, part) if part else locked(folder):
        given = given_settings(str(hydra.job.config_name), list(hydra.overrides.task))
        sweep = Sweep(config, given, hydra.job.num if multirun else 0)
        if config["trained"]:
            from unfolded_mm.cli.trained import train_models

            record_config(composed, replace=False)  # a model may yet refuse to resume
            sweep.add(train_models(config["trained"], folder, multirun))
        record_config(composed)
        if not part:
            forget_plans(folder)
            _report(sweep.run(folder), folder, composed)
            return
        write_whole(folder / PLANS / f"{part}.txt", "\n".join(map(identity, sweep.records())).encode())
        sweep.run(folder)
    if not multirun:
        print(f"Shard {config['shard']} is done. When all are, run again with merge={folder}")


def _planned(folder: Path) -> set[str]:
    return {line for plan in folder.glob(f"{PLANS}/*.txt") for line in plan.read_text("utf-8").split()}


def _look(config: DictConfig) -> "Look":
    from unfolded_mm.evaluation.style import Look

    return build(Look, config.get("figure") or {}, "figure")


def _merge(folder: Path, config: DictConfig, wanted: set[str] | None = None) -> None:
    """Report on the finished points under ``folder``, or on those of them that are ``wanted``."""
    from unfolded_mm.evaluation.identity import identity
    from unfolded_mm.evaluation.records import load_points

    finished = {identity(record): record for record in load_points(folder)}
    records = [record for key, record in finished.items() if wanted is None or key in wanted]
    if not records:
        raise InputError(f"{folder} holds none of this run's points: run its other shards")
    with sharing(folder, "report"):
        _report(records, folder, config)
    if missing := len((planned := _planned(folder)) - finished.keys()):
        print(f"note: the report lacks {missing} of {len(planned)} points, which are not finished", file=sys.stderr)


def _report(records: Sequence["PointRecord"], folder: Path, config: DictConfig) -> None:
    from unfolded_mm.evaluation.report import write_report
    from unfolded_mm.evaluation.table import summary

    header, *rows = summary(write_report(records, folder, _look(config)))
    print(table(header, rows, left=2))
    print(f"\nresults.csv, times.csv, results.tex and figures: {folder}\n{board_hint(folder)}")
    if config.get("second_axis"):
        write_report([replace(each, axes=each.axes[::-1]) for each in records], folder / "second_axis", _look(config))
        print(board_hint(folder / "second_axis"))
