"""A run's folder: who may start in it, and the record of its settings."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from unfolded_mm.cli.errors import clean_exit
from unfolded_mm.errors import InputError
from unfolded_mm.io.atomic import write_whole, writing
from unfolded_mm.io.lock import sharing

# Where each shard, and each job of a multirun, lists the points that its sweep asks for.
PLANS = ".plans"
# The launcher's locks. Hydra makes the callback and sends it to the jobs, so that cannot hold them itself.
_held = ExitStack()


@contextmanager
def guarding(overrides: list[str]) -> Iterator[list[str]]:
    """Overrides that bring in ``Guard``, and leave the record of the settings to ``record_config``."""
    chosen = [item.partition("=")[2] for item in overrides if item.lstrip("+").startswith("hydra.output_subdir=")]
    records = (chosen or [".hydra"])[-1]
    with _held:
        yield [f"+hydra.callbacks.guard={{_target_:{__name__}.Guard,records:{records}}}", "hydra.output_subdir=null"]


class Guard(Callback):
    """Runs before Hydra writes anything. Hydra turns a callback's errors into warnings, but lets an exit pass.

    Args:
        records: the subfolder for ``record_config``.
    """

    def __init__(self, records: str | None) -> None:
        self.records = records

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with clean_exit():
            _choose_folder(config, "run", "sweep")

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if is_later_rank():
            return
        with clean_exit():
            folder = _choose_folder(config, "sweep", "run")
            _held.enter_context(sharing(folder, "launcher"))
            _held.enter_context(_kept_if_refused(folder / "multirun.yaml"))
            forget_plans(folder)


def forget_plans(folder: Path) -> None:
    for plan in folder.glob(f"{PLANS}/*"):
        plan.unlink()


def is_later_rank() -> bool:
    """Whether this is a DDP process other than the first, started by Lightning, torchrun or srun."""
    return any(os.environ.get(name, "0") != "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def record_config(config: DictConfig, *, replace: bool = True) -> None:
    """Write Hydra's three files. Hydra would do so before the run is accepted, over those of the run that is there."""
    hydra = HydraConfig.get()
    if (records := hydra.callbacks["guard"]["records"]) is None:
        return
    whole = HydraConfig.instance().cfg
    for name, contents in {"config": config, "hydra": whole, "overrides": hydra.overrides.task}.items():
        if not (path := Path(hydra.runtime.output_dir, records, f"{name}.yaml")).exists() or replace:
            write_whole(path, OmegaConf.to_yaml(contents).encode())


@contextmanager
def _kept_if_refused(record: Path) -> Iterator[None]:
    earlier = record.read_bytes() if record.exists() else None
    try:
        yield
    except InputError:
        if earlier is not None:
            write_whole(record, earlier)
        raise


def _choose_folder(config: DictConfig, mode: str, other: str) -> Path:
    """``hydra.<mode>.dir``. The default is named for the second, and gets a suffix if another run has taken it."""
    overrides = config.hydra.overrides.hydra
    typed = {item.lstrip("+").partition("=")[0] for item in overrides}
    if f"hydra.{other}.dir" in typed and f"hydra.{mode}.dir" not in typed:
        how = "with" if mode == "sweep" else "without"
        raise InputError(f"hydra.{other}.dir has no effect {how} -m: give hydra.{mode}.dir")
    name = folder = str(config.hydra[mode].dir)
    by_the_clock = "${now:%Y-%m-%d_%H-%M-%S}" in OmegaConf.to_yaml(config.hydra[mode])
    if by_the_clock and not is_later_rank() and (mode == "sweep" or config.get("shards", 1) == 1):
        with writing(name):
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            for number in count(2):
                with suppress(FileExistsError):
                    Path(folder).mkdir()
                    break
                folder = f"{name}_{number}"
        if folder != name:
            config.hydra[mode].dir = folder
            overrides.append(f'hydra.{mode}.dir="{folder}"')  # for the jobs, which compose their settings anew
    return Path(folder).absolute()
