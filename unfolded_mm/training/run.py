"""A training run: from a plain configuration to a run folder with ``model.safetensors``."""

import copy
import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from unfolded_mm.errors import EstimationWarning, InputError, check_integer
from unfolded_mm.estimators.base import warn_of
from unfolded_mm.estimators.mm import MM
from unfolded_mm.estimators.unfolded.architecture import WEIGHTLESS, Architecture, check_groups
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.channels import ChannelFile
from unfolded_mm.io.defaults import changed, defaults_of
from unfolded_mm.io.scenarios import checked_channel_file
from unfolded_mm.io.signals import Interrupted, handling
from unfolded_mm.io.weights import load_weights, save_weights, shipped_weights, training_record
from unfolded_mm.registry import build_estimator
from unfolded_mm.settings import build, flatten
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.training.board import TrainingBoard
from unfolded_mm.training.checkpoints import WholeCheckpoints, resumable_step
from unfolded_mm.training.comparison import compared
from unfolded_mm.training.data import FrameData, Sampling
from unfolded_mm.training.module import Optimiser, Tally, UnfoldedModule
from unfolded_mm.training.site import site_of
from unfolded_mm.training.stop import Stop, Stopped

CHECKPOINT_VERSION = 1
# What a resumed run must share with its checkpoint.
_DECISIVE = ("model", "seed", "init_from", "ranges", "data", "channel", "channel_file")
# Lightning's notices about absent accelerators and its own services would bury the run's output.
logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)


def train(config: dict[str, Any], folder: Path) -> dict[str, dict[str, float]] | None:
    """Train as ``config`` (see conf/train.yaml) says, resuming the run in ``folder`` if there is one.

    Ctrl-C or SIGTERM saves the checkpoint and the weights of the step that was reached, and raises ``Interrupted``.

    Returns:
        Validation metrics of the ``initial`` and the ``trained`` network and of ``mm``. None on all ranks but 0.
    """
    return Training(config, folder).run()


class Training:
    """Making one checks the settings, and that the run in ``folder`` can resume with them. It writes nothing.

    Attributes:
        weights: the file that ``run`` writes.
        finished: whether that file already holds the last step.
    """

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        check_integer("seed", config["seed"], 0)
        check_integer("trainer.max_steps", steps := config["trainer"]["max_steps"])
        check_integer("trainer.val_check_interval", config["trainer"]["val_check_interval"])
        check_integer("checkpoint_every", config["checkpoint_every"])
        self.weights, self._last = folder / "model.safetensors", folder / "checkpoints" / "last.ckpt"
        self._resuming = self._last.exists()
        network, self._data = _network(config), _data(config)
        optimiser = build(Optimiser, config["optimiser"], "optimiser")
        for key in ("keep", "only_if_better"):
            if getattr(optimiser, key) and config["init_from"] is None:
                raise InputError(f"optimiser.{key} has no effect, because there are no weights to keep: give init_from")
        self._start = {name: value.clone() for name, value in network.state_dict().items()}
        settings = {"format_version": CHECKPOINT_VERSION, **flatten({key: config[key] for key in _DECISIVE})}
        for name in WEIGHTLESS:
            if settings.get(f"model.{name}") is None:
                settings.pop(f"model.{name}", None)
        step = resumable_step(self._last, settings) if self._resuming else -1
        if not self._resuming:
            _check_ranges(config, self._data.ranges)
        if step > steps:
            raise InputError(f"trainer.max_steps is {steps}, but {folder} is at step {step}: train in another folder")

        self._record = {"seed": config["seed"], "fine_tuned": config["init_from"] is not None, **asdict(optimiser)}
        saved = training_record(self.weights) or {}
        self.finished = step == steps == saved.get("steps") and not saved.get("interrupted")
        if self.finished and (late := [key for key, value in self._record.items() if saved.get(key, value) != value]):
            raise InputError(
                f"optimiser.{late[0]} has no effect, because {folder} has taken all its steps: raise "
                "trainer.max_steps, or train in another folder"
            )
        # A site that init_from holds is another one, if a channel file is given, and else not one that is trained on.
        network.site, banks = None, {split: each["channel"] for split, each in (self._data.channels or {}).items()}
        site = site_of(banks, config["seed"]) if banks and network.takes_site else None
        self._module, self._stop = UnfoldedModule(network, optimiser, settings, site), Stop()
        shown = flatten({key: config[key] for key in ("model", "optimiser", "seed", "init_from")})
        board = TrainingBoard(folder / "tensorboard", shown, step, self._stop)
        self._trainer = _trainer(config, folder, board, self._stop)

    def run(self) -> dict[str, dict[str, float]] | None:
        """See ``train``."""
        trainer, stop = self._trainer, self._stop
        with _quietly(), handling(stop.on_signal):
            try:
                report = self._fit()
            except Stopped:
                report = None
                trainer.save_checkpoint(self._last, weights_only=False)
            except SIGTERMException:  # in the moment for which Lightning's own handler is in place
                raise Interrupted(signal.SIGTERM) from None
            if not trainer.is_global_zero:
                return None
            if stop.failure:
                raise stop.failure
            # Evaluations know weights by their file's digest, so a finished run's file is left as it is.
            if not self.finished:
                record = {"steps": trainer.global_step, **self._record}
                if report is None:  # the weights are then those of the step itself
                    record |= {"keep": 0, "only_if_better": False, "interrupted": True}
                save_weights(self._module.network, self.weights, asdict(self._data.ranges), record)
        if stop.signal:
            raise Interrupted(
                stop.signal,
                f"{self.weights} holds step {trainer.global_step} of {trainer.max_steps}; run again in that folder "
                "to resume",
            )
        return report

    def comparison(self) -> list[list[str]]:
        """The rows of ``compared`` for the weights that ``run`` has written, as a user would run them."""
        trained, start = (
            build_estimator(self._module.network.architecture.name, weights=self.weights, fused=False) for _ in range(2)
        )
        assert isinstance(trained, Guarded) and isinstance(start, Guarded)
        start.network.load_state_dict(self._start)
        start.site = None
        with warnings.catch_warnings(action="ignore", category=EstimationWarning):  # the table counts what is redone
            return compared({"this model": trained, "its starting point": start, "mm": MM()}, self._data.held_out())

    def _fit(self) -> dict[str, dict[str, float]]:
        trainer, module, data = self._trainer, self._module, self._data
        name, report = module.network.architecture.name, {}
        if not self._resuming:
            trainer.validate(module, data, verbose=False)
            report["initial"] = module.validation[name]
        trainer.fit(module, data, ckpt_path=self._last if self._resuming else None, weights_only=True)
        trainer.save_checkpoint(self._last, weights_only=False)
        if keep := module.optimiser.keep:
            trained = module.network.state_dict().items()
            module.network.load_state_dict({key: own.lerp(self._start[key].to(own), keep) for key, own in trained})
        if keep or trainer.global_step % trainer.val_check_interval or not module.validation:
            trainer.validate(module, data, verbose=False)
        report |= {"trained": module.validation[name], "mm": module.validation["mm"]}
        written = report["trained"]
        if (
            module.optimiser.only_if_better
            and (initial := report.get("initial") or self._initial())["loss"] < written["loss"]
        ):
            module.network.load_state_dict(self._start)
            written, self._record["kept_start"] = initial, True
            warn_of(["training did not help on the validation frames, so the starting weights are kept"])
        if module.site is not None:
            report["site"] = module.validation["site"]
            short_only = report["site"]["nmse_db"] >= written["nmse_db"]
            module.network.site = replace(module.site, short_only=short_only)
            if short_only:
                warn_of(["the site's covariances say less than the angles do, so they serve only T < 8"])
        return report

    def _initial(self) -> dict[str, float]:
        """The starting weights' validation metrics, which a resumed run has not seen."""
        network, tally = copy.deepcopy(self._module.network).cpu(), Tally()
        network.load_state_dict(self._start)
        with torch.no_grad():
            for batch in self._data.val_dataloader():
                tally.add(network, batch)
        return tally.metrics()


@contextmanager
def _quietly() -> Iterator[None]:
    """Without Lightning's warnings of things that are as they should be: a seeded stream, a run to resume, no srun."""
    with warnings.catch_warnings():
        for text in ("resuming from a checkpoint that ended", "exists and is not empty", "LeafSpec", "`srun` command"):
            warnings.filterwarnings("ignore", f".*{text}.*")
        yield


def _network(config: dict[str, Any]) -> UnfoldedMM:
    switches = dict(config["model"])
    frozen = check_groups("model.frozen", switches.pop("frozen"))
    weightless = {name: value for name in WEIGHTLESS if (value := switches.pop(name, None)) is not None}
    architecture = build(Architecture, switches, "model")
    source = config["init_from"]
    if source is None:
        network = UnfoldedMM(architecture, seed=config["seed"] % 2**32)
    else:
        network = load_weights(shipped_weights(architecture.name) if source == "shipped" else str(source)).network
        unset: dict[str, Any] = dict.fromkeys(WEIGHTLESS, False)
        if differences := architecture.differences(replace(network.architecture, **unset)):
            raise InputError(f"model differs from init_from={source} in {', '.join(differences)}: make them agree")
    network.architecture = replace(network.architecture, **weightless)
    network.schedule.freeze(frozen)
    if not any(parameter.requires_grad for name, parameter in network.named_parameters() if ".network." not in name):
        raise InputError("model.frozen leaves nothing to train: take a group out of it")
    return network


def _data(config: dict[str, Any]) -> FrameData:
    ranges = build(Ranges, config["ranges"], "ranges")
    if config["channel"] is not None:
        ranges = replace(ranges, channel={config["channel"]: 1})
    source = build(ChannelFile, config["channel_file"], "channel_file")
    channels = None
    if source.path is not None:
        splits = source.load()
        channels = {split: {"channel": bank, "array_rows": source.array_rows} for split, bank in splits.items()}
        antennas = splits["train"].antennas
        ranges = replace(ranges, antennas=(antennas, antennas), planar=0, channel={"file": 1})
    return FrameData(ranges, build(Sampling, config["data"], "data"), config["seed"], channels)


def _check_ranges(config: dict[str, Any], used: Ranges) -> None:
    """Refuse a range that another setting overrides or makes void."""
    asked = changed(config["ranges"], defaults_of(Ranges))
    file = checked_channel_file(config["channel_file"]).path is not None
    if file and config["channel"] is not None:
        raise InputError("channel and channel_file.path are both set: set one of them to null")
    low, high = asked.get("antennas", used.antennas)
    unquantised = all(bits == "none" for bits, weight in used.bits.items() if weight)
    for key, void, cause in (
        ("channel", file or config["channel"] is not None, "channel or channel_file.path replaces it"),
        ("antennas", not low <= used.antennas[0] <= high, f"the channel file has {used.antennas[0]} antennas"),
        ("planar", file and asked.get("planar"), "channel_file.array_rows states the array"),
        ("clip", unquantised or not used.quantiser.get("uniform"), "no uniform quantiser is drawn"),
        ("quantiser", unquantised, "ranges.bits draws no quantiser"),
        ("fixed_gain", unquantised and used.fixed_gain, "ranges.bits draws no quantiser"),
    ):
        if void and key in asked:
            raise InputError(f"ranges.{key} has no effect, because {cause}: leave one of the two out")


def _trainer(config: dict[str, Any], folder: Path, board: Callback, stop: Stop) -> Trainer:
    options = dict(config["trainer"])
    if options.get("precision") not in (None, 32, "32", "32-true"):
        raise InputError(
            f"trainer.precision is {options['precision']}, but the stacks train in single precision alone: leave it out"
        )
    # A device that is ruled out early leaves some parameters without a gradient, which plain DDP takes for a bug.
    if options["strategy"] == "ddp" or (options["strategy"] == "auto" and options["devices"] != 1):
        options["strategy"] = "ddp_find_unused_parameters_true"
    shared: dict[str, Any] = {"dirpath": folder / "checkpoints", "enable_version_counter": False}
    best = ModelCheckpoint(filename="best", monitor="val_loss", save_on_train_epoch_end=False, **shared)
    last = ModelCheckpoint(filename="last", every_n_train_steps=config["checkpoint_every"], **shared)
    options["val_check_interval"] = min(options["val_check_interval"], options["max_steps"])
    try:
        with _quietly():
            trainer = Trainer(
                # Under Slurm, Lightning loads any hpc_ckpt that it finds here, even to validate. It stays empty.
                default_root_dir=folder / "requeue",
                callbacks=[board, stop, best, last],
                plugins=[WholeCheckpoints(stop)],
                logger=False,
                check_val_every_n_epoch=None,
                num_sanity_val_steps=0,
                enable_model_summary=False,
                use_distributed_sampler=False,
                **options,
            )
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"trainer is not valid ({' '.join(str(error).split())}): correct that setting") from error
    # Under Slurm, Lightning starts no ranks of its own.
    if trainer.world_size != (wanted := trainer.num_devices * trainer.num_nodes):
        raise InputError(
            f"trainer.devices asks for {wanted} processes, but the job has {trainer.world_size}: start it with "
            f"--ntasks-per-node={trainer.num_devices}, or hydra.launcher.tasks_per_node={trainer.num_devices}"
        )
    return trainer
