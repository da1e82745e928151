"""``train``: fit any estimator's parameters to simulated or stored frames."""

import copy
import logging
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import nn

from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.estimators.base import warn_of
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.lock import locked
from unfolded_mm.io.signals import Interrupted, handling
from unfolded_mm.io.weights import FORMAT_VERSION, description, save_weights, training_record
from unfolded_mm.settings import build
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.system.capture import Capture
from unfolded_mm.training.board import TrainingBoard
from unfolded_mm.training.checkpoints import WholeCheckpoints, recorded, resumable_step
from unfolded_mm.training.comparison import Comparison, Tally, references
from unfolded_mm.training.data import Frames, Sampling
from unfolded_mm.training.loss import Loss
from unfolded_mm.training.module import Optimiser, TrainingModule
from unfolded_mm.training.stop import Stop, Stopped

LAST = Path("checkpoints", "last.ckpt")
_EVERY = 50
_TRAINER = {"val_check_interval": _EVERY, "accelerator": "cpu", "devices": 1, "strategy": "auto"}


def train(
    model: nn.Module,
    data: Scenario | Ranges | Capture | None = None,
    *,
    steps: int = 300,
    loss: Loss | None = None,
    folder: str | Path | None = None,
    seed: int = 0,
    checkpoint_every: int = _EVERY,
    trainer: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Comparison | None:
    """Train those parameters of ``model`` that require a gradient, in place, and leave it in ``eval`` mode.

    Args:
        model: any ``Estimator`` with parameters. One that ``build_estimator`` has given weights is fine-tuned.
        data: one operating point, ranges of them (by default ``Ranges()``), or stored frames. Frames with no ``H`` are
            learned from by hiding some of their pilot symbols, and predicting those.
        loss: ``loss(estimate, capture)`` gives a scalar. The capture holds the truth, which the model never sees.
        folder: for ``model.safetensors``, checkpoints and TensorBoard. A run that is there is resumed, and Ctrl-C saves
            the step that was reached. Without it no files are kept.
        trainer: keys of ``lightning.Trainer``, such as ``devices``, ``accelerator`` or ``enable_progress_bar``.
        settings: keys of ``Optimiser``, such as ``learning_rate``, and of ``Sampling``.

    Returns:
        The closing table, on frames that played no part in the run. With several processes, all but the first get None.
    """
    sampling = Sampling(
        **{field.name: settings.pop(field.name) for field in fields(Sampling) if field.name in settings}
    )
    frames = Frames(Ranges() if data is None else data, sampling, seed)
    check_integer("steps", steps)
    optimiser = build(Optimiser, {"decay_steps": steps} | settings, "the optimiser")
    network = model.network if isinstance(model, Guarded) else model
    with ExitStack() as stack:
        folder = Path(folder or stack.enter_context(TemporaryDirectory()))
        options = _TRAINER | {"max_steps": steps, **(trainer or {})}
        training = Training(network, frames, folder, loss, optimiser, options, checkpoint_every)
        if training.trainer.is_global_zero:
            stack.enter_context(locked(folder))
        report = training.run()
    if isinstance(model, Guarded):
        model.eval().ranges, model.site = dict(frames.ranges), model.network.site
    return None if report is None else training.comparison()


class Training:
    """Making one checks the settings, and that the run in ``folder`` can resume with them. It writes nothing.

    Args:
        options: of ``lightning.Trainer``.
        settings: what a resumed run must share with this one, beyond or in place of what the arguments show.

    Attributes:
        weights: the file that ``run`` writes.
        finished: whether that file already holds the last step.
    """

    def __init__(
        self,
        network: nn.Module,
        frames: Frames,
        folder: Path,
        loss: Loss | None,
        optimiser: Optimiser,
        options: Mapping[str, Any],
        checkpoint_every: int,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        if not (isinstance(network, nn.Module) and any(each.requires_grad for each in network.parameters())):
            raise InputError(
                "the model has nothing to train: give an estimator with parameters that require a gradient"
            )
        if not (loss is None or callable(loss)):
            raise InputError(f"loss is {loss!r}: give a function of an estimate and a capture")
        check_integer("trainer.max_steps", steps := options["max_steps"])
        check_integer("trainer.val_check_interval", options["val_check_interval"])
        check_integer("checkpoint_every", checkpoint_every)
        self.weights, self._last = folder / "model.safetensors", folder / LAST

        own = description(network)
        architecture = own.pop("architecture", {})
        shared = {"format_version": FORMAT_VERSION if own else 1, "model": architecture, **own, **frames.settings}
        shared = recorded(shared | ({} if loss is None else {"loss": loss}) | dict(settings or {}))
        self.resuming = self._last.exists()
        step = resumable_step(self._last, shared) if self.resuming else -1
        if step > steps:
            raise InputError(f"trainer.max_steps is {steps}, but {folder} is at step {step}: train in another folder")
        self._record = {"seed": frames.seed, **asdict(optimiser)}
        saved = training_record(self.weights) or {}
        self.finished = step == steps == saved.get("steps") and not saved.get("interrupted")
        if self.finished and (late := [key for key, value in self._record.items() if saved.get(key, value) != value]):
            raise InputError(
                f"optimiser.{late[0]} has no effect, because {folder} has taken all its steps: raise "
                "trainer.max_steps, or train in another folder"
            )

        if isinstance(network, UnfoldedMM):
            network.site = None  # one that it holds is not that of these frames
        self._module, self._stop = TrainingModule(network, frames, loss, optimiser, shared), Stop()
        board = TrainingBoard(folder / "tensorboard", self._module, step, self._stop)
        self.trainer = _trainer(dict(options), checkpoint_every, folder, board, self._stop)

    def run(self) -> dict[str, dict[str, float]] | None:
        """Train, and write ``weights``. Ctrl-C or SIGTERM saves the step that was reached, and raises ``Interrupted``.

        Returns:
            Validation metrics of the ``initial`` and the ``trained`` network and of each reference. None on all ranks
            but 0.
        """
        trainer, stop, module = self.trainer, self._stop, self._module
        with _quietly(), handling(stop.on_signal):
            try:
                report = self._fit()
            except Stopped:
                report = None
                trainer.save_checkpoint(self._last, weights_only=False)
            except SIGTERMException:  # in the moment for which Lightning's own handler is in place
                raise Interrupted(signal.SIGTERM) from None
            finally:
                module.eval().zero_grad()
            if not trainer.is_global_zero:
                return None
            if stop.failure:
                raise stop.failure
            # Evaluations know weights by their file's digest, so a finished run's file is left as it is.
            if not self.finished:
                record = {"steps": trainer.global_step, **self._record}
                if report is None:  # the weights are then those of the step itself
                    record |= {"keep": 0, "only_if_better": False, "interrupted": True}
                save_weights(module.network, self.weights, recorded(module.frames.ranges), record)
        if stop.signal:
            raise Interrupted(
                stop.signal,
                f"{self.weights} holds step {trainer.global_step} of {trainer.max_steps}; run again in that folder "
                "to resume",
            )
        return report

    def comparison(self) -> Comparison:
        """Of the weights that ``run`` has written, as a user would run them."""
        module = self._module
        models = {"this model": module.network, "its starting point": self._start()}
        for name, model in models.items():
            if type(model) is UnfoldedMM:
                models[name] = Guarded(model, module.frames.ranges, bool(module.optimiser.early), fused=False)
        return Comparison(models | references(module.network), module.frames.held_out())

    def _start(self) -> nn.Module:
        network = copy.deepcopy(self._module.network).eval()
        network.load_state_dict(self._module.start)
        if isinstance(network, UnfoldedMM):
            network.site = None
        return network

    def _fit(self) -> dict[str, dict[str, float]]:
        trainer, module, network, report = self.trainer, self._module, self._module.network, {}
        if not self.resuming:
            trainer.validate(module, verbose=False)
            report["initial"] = module.validation[module.name]
        trainer.fit(module.train(), ckpt_path=self._last if self.resuming else None, weights_only=True)
        trainer.save_checkpoint(self._last, weights_only=False)
        with torch.no_grad():
            pairs = [(each, module.start[name].to(each)) for name, each in network.named_parameters()]
            if all(torch.equal(*pair) for pair in pairs):
                warn_of(["no step changed the weights: the loss is not finite, or no trainable parameter acts on it"])
            for trained, start in pairs:
                trained.lerp_(start, module.optimiser.keep)
        if module.optimiser.keep or trainer.global_step % trainer.val_check_interval or not module.validation:
            trainer.validate(module, verbose=False)
        report |= module.validation | {"trained": (written := module.validation[module.name])}
        if module.optimiser.only_if_better:
            initial = report.get("initial") or Tally(self._start(), module.frames.validation, module.loss).metrics()
            if initial["loss"] < written["loss"]:
                network.load_state_dict(module.start)
                written, self._record["kept_start"] = initial, True
                warn_of(["training did not help on the validation frames, so the starting weights are kept"])
        if module.site is not None:
            short_only = report["site"]["nmse_db"] >= written["nmse_db"]
            network.site = replace(module.site, short_only=short_only)  # type: ignore[assignment]
            if short_only:
                warn_of(["the site's covariances say less than the angles do, so they serve only T < 8"])
        return report


@contextmanager
def _quietly() -> Iterator[None]:
    """Without Lightning's notices of things that are as they should be: no GPU, a run to resume, no srun."""
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    with warnings.catch_warnings(), ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING)
        for text in ("resuming from a checkpoint that ended", "exists and is not empty", "LeafSpec", "`srun` command"):
            warnings.filterwarnings("ignore", f".*{text}.*")
        yield


def _trainer(options: dict[str, Any], checkpoint_every: int, folder: Path, board: Callback, stop: Stop) -> Trainer:
    if options.get("precision") not in (None, 32, "32", "32-true"):
        raise InputError(
            f"trainer.precision is {options['precision']}, but training is in single precision alone: leave it out"
        )
    # A device that is ruled out early leaves some parameters without a gradient, which plain DDP takes for a bug.
    if options["strategy"] == "ddp" or (options["strategy"] == "auto" and options["devices"] != 1):
        options["strategy"] = "ddp_find_unused_parameters_true"
    shared: dict[str, Any] = {"dirpath": folder / "checkpoints", "enable_version_counter": False}
    best = ModelCheckpoint(filename="best", monitor="val_loss", save_on_train_epoch_end=False, **shared)
    last = ModelCheckpoint(filename="last", every_n_train_steps=checkpoint_every, **shared)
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
                inference_mode=False,  # a user's module may need autograd inside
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
