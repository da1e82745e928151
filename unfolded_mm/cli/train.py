"""``unfolded-mm train``."""

from contextlib import nullcontext

from omegaconf import DictConfig

from unfolded_mm.cli.config import plain, run_folder, run_under_hydra
from unfolded_mm.cli.errors import clean_exit
from unfolded_mm.cli.folder import is_later_rank, record_config
from unfolded_mm.cli.text import board_hint, table
from unfolded_mm.io.lock import locked


def main(arguments: list[str] | None = None) -> None:
    with clean_exit():
        run_under_hydra("train", _task, arguments)


def _task(config: DictConfig) -> None:
    folder = run_folder()
    # Tasks that each train alone are rivals for the folder, whatever their rank.
    helping = is_later_rank() and (config.trainer.devices != 1 or config.trainer.get("num_nodes", 1) != 1)
    with nullcontext() if helping else locked(folder):
        from unfolded_mm.training.run import Training

        training = Training(plain(config), folder)
        if not helping:
            record_config(config)
        report = training.run()
    if report is not None:
        from unfolded_mm.training.comparison import HEADER

        print(table(HEADER, training.comparison()))
        print("NMSE is the mean over operating points. A gain within its 95% interval may be chance.")
        print(f"\nWeights: {folder / 'model.safetensors'}\n{board_hint(folder)}")
