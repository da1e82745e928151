"""``unfolded-mm train``."""

import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from unfolded_mm.cli.config import given_settings, plain, run_folder, run_under_hydra
from unfolded_mm.cli.errors import clean_exit
from unfolded_mm.cli.folder import is_later_rank, record_config
from unfolded_mm.cli.text import board_hint
from unfolded_mm.io.lock import locked

if TYPE_CHECKING:
    from unfolded_mm.training.fit import Training


def main(arguments: list[str] | None = None) -> None:
    with clean_exit():
        run_under_hydra("train", _task, replacing(sys.argv[1:] if arguments is None else arguments))


def replacing(overrides: list[str]) -> list[str]:
    """Hydra merges a mapping into the one that is there, so the old weights of a range are deleted first."""
    words = []
    for word in overrides:
        whole = re.match(r"\+*(ranges\.\w+)=\s*\{", word)
        words += [f"~{whole[1]}", f"+{word.lstrip('+')}"] if whole else [word]
    return words


def training_of(config: DictConfig, overrides: list[str], folder: Path) -> "Training":
    """The run that ``overrides`` have composed."""
    from unfolded_mm.training.configured import configured

    return configured(plain(config), given_settings("train", overrides), folder)


def _task(config: DictConfig) -> None:
    folder, hydra = run_folder(), HydraConfig.get()
    # As with "python train.py", a user's module may lie in the working folder.
    sys.path.append(hydra.runtime.cwd)
    # Tasks that each train alone are rivals for the folder, whatever their rank.
    helping = is_later_rank() and (config.trainer.devices != 1 or config.trainer.get("num_nodes", 1) != 1)
    with nullcontext() if helping else locked(folder):
        training = training_of(config, list(hydra.overrides.task), folder)
        if not helping:
            record_config(config)
        report = training.run()
    if report is not None:
        print(f"{training.comparison()}\n\nWeights: {training.weights}\n{board_hint(folder)}")
