"""Weight files: safetensors, with the format version, the architecture and the training ranges as metadata."""

import json
import math
import pickle
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import nn

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.unfolded.architecture import ADDED, Architecture
from unfolded_mm.estimators.unfolded.guarded import Guarded
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.simulation.ranges import SPANS
from unfolded_mm.system.site import Site

# A model is written in the earliest version that can hold it, so that as many releases as possible read it.
FORMAT_VERSION = 4
MAX_WEIGHT_BYTES = 256 * 2**20
# One metadata entry, because safetensors writes several in random order and equal weights should be equal files.
_KEY = "unfolded_mm"
_SITE = ("site.covariances", "site.weights", "site.short_only")
_SHIPPED = Path(__file__).parent.parent / "weights"
_MOST_CHARACTERS = 300
ANY_RANGES = dict.fromkeys(SPANS, (-math.inf, math.inf))

Model = TypeVar("Model", bound=nn.Module)

_UNREADABLE = (
    *(safetensors.SafetensorError, pickle.UnpicklingError, OSError, EOFError),
    *(ValueError, LookupError, TypeError, AttributeError, RuntimeError),
)


def shipped_weights(name: str) -> Path:
    return _SHIPPED / f"{name}.safetensors"


def class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def description(model: nn.Module) -> dict[str, Any]:
    """What a file says of ``model``: its ``architecture``, and the class of a user's ``network`` or ``prior``."""
    if type(model) is not UnfoldedMM:
        return {"network": class_name(type(model))}
    switches = {key: value for key, value in asdict(model.architecture).items() if value or key not in ADDED}
    prior = getattr(model, "prior", None)
    return {"architecture": switches} | ({} if prior is None else {"prior": class_name(type(prior))})


def save_weights(
    model: nn.Module,
    path: str | Path,
    ranges: Mapping[str, Any] | None = None,
    training: Mapping[str, Any] | None = None,
) -> None:
    """Write the state of any estimator to a safetensors file, which ``build_estimator`` takes as ``weights``.

    Args:
        ranges: the [low, high] of ``antennas``, ``devices``, ``pilot_length``, ``activity`` and ``snr_db``, outside
            which an unfolded stack warns.
        training: a record of how it was trained, in plain values.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"model is a {type(model).__name__}: give the estimator first, and then the path")
    if type(model) is Guarded:
        model, ranges, training = model.network, ranges or model.ranges, training or {"early": model.shortcuts}
    header = description(model) | {"ranges": dict(ranges or {}), "training": dict(training or {})}
    own = header.keys() & {"network", "prior"}
    version = FORMAT_VERSION if own else max(ADDED.get(key, 1) for key in header["architecture"])
    tensors = dict(model.state_dict())
    if not tensors:
        raise InputError(f"{type(model).__name__} has no parameters, so there are no weights to save")
    if complexes := [name for name, value in tensors.items() if value.is_complex()]:
        header["complex"] = complexes
    if isinstance(model, UnfoldedMM) and (site := model.site) is not None:
        tensors |= dict(zip(_SITE, (site.covariances, site.weights, torch.tensor(site.short_only)), strict=True))
    metadata = {_KEY: json.dumps({"format_version": version, **header})}
    write_whole(path, safetensors.torch.save({name: _storable(value) for name, value in tensors.items()}, metadata))


def _storable(value: torch.Tensor) -> torch.Tensor:
    """safetensors takes only real tensors, each with dense memory of its own."""
    value = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
    return value.to("cpu", copy=True).contiguous()


class WeightFile:
    """A weight file or a checkpoint. Nothing in it is run or imported: its classes' names are only compared.

    Attributes:
        architecture: of an unfolded stack, and None for a ``network`` of another class.
        network, prior: the names of the classes that the weights belong to, unless they are those of the stack.
        ranges: the [low, high] span of each of ``SPANS`` that it was trained on.
        training: the record of its training.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = path = Path(path)
        remedy = "give the model.safetensors or a checkpoint of a training run"
        if not path.is_file():
            raise InputError(f"weights {path} is not a file: {remedy}")
        if path.stat().st_size > MAX_WEIGHT_BYTES:
            raise InputError(f"weights {path} is over the limit of {MAX_WEIGHT_BYTES >> 20} MiB: {remedy}")
        try:
            header, tensors = _read(path)
            if header["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"weights {path} has format version {header['format_version']!r}, and this release reads up to "
                    f"{FORMAT_VERSION}: upgrade unfolded_mm"
                )
            if not all(value.isfinite().all() for value in tensors.values()):
                raise InputError(f"weights {path} contains NaN or infinite values: train again")
            self.network, self.prior = (str(header.get(part, "")) for part in ("network", "prior"))
            self.architecture = None if self.network else Architecture(**header["architecture"])
            spans = ANY_RANGES | header["ranges"]
            self.ranges = {name: (float(spans[name][0]), float(spans[name][1])) for name in SPANS}
            self.training = dict(header["training"])
            self._site = _site(*map(tensors.pop, _SITE)) if _SITE[0] in tensors else None
            self._state = tensors | {name: torch.view_as_complex(tensors[name]) for name in header.get("complex", ())}
        except InputError:
            raise
        except _UNREADABLE as error:
            raise InputError(
                f"weights {path} is damaged or is not an unfolded_mm safetensors file or checkpoint: {remedy}"
            ) from error

    def stack(self, prior: nn.Module | None = None) -> UnfoldedMM:
        """The unfolded stack that the file holds, around the caller's ``prior`` if it was trained with one."""
        return self.load_into(UnfoldedMM(self.architecture, prior=prior))

    def load_into(self, model: Model) -> Model:
        """``model``, with these weights. They must be those of its class, or of one that it derives from."""
        self._check_class("estimator", self.network or UnfoldedMM.__name__, model)
        if not self.network:
            self._check_class("prior", self.prior, getattr(model, "prior", None))
        try:
            model.load_state_dict(self._state)
        except RuntimeError as error:
            # torch gives a heading, and then a line for each misfit.
            cause = str(error).splitlines()[:2][-1].strip(" \t.")[:_MOST_CHARACTERS]
            raise InputError(
                f"weights {self.path} does not fit ({cause}): give the model the settings that it was trained with"
            ) from error
        if isinstance(model, UnfoldedMM):
            model.site = self._site
        return model

    def _check_class(self, part: str, saved: str, given: nn.Module | None) -> None:
        """Modules are not compared, so that a class may move from a notebook to a file."""
        names = [""] if given is None else [kind.__name__ for kind in type(given).__mro__]
        if saved.rpartition(".")[2] not in names:
            remedy = f"give {part}={saved}" if "." in saved else "give weights that were trained with that"
            raise InputError(
                f"weights {self.path} is for the {part} {saved or 'of the package'}, "
                f"not {names[0] or 'that of the package'}: {remedy}"
            )


def training_record(path: Path) -> dict[str, Any] | None:
    """The ``training`` that ``save_weights`` was given, or None if ``path`` is not such a file."""
    try:
        return WeightFile(path).training
    except InputError:
        return None


def _site(covariances: torch.Tensor, weights: torch.Tensor, short_only: torch.Tensor) -> Site:
    site = Site(torch.view_as_complex(covariances), weights, bool(short_only))
    if site.covariances.shape != (len(weights), site.antennas, site.antennas) or not (weights > 0).all():
        raise ValueError("the site is damaged")
    return site


def _read(path: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    if path.suffix.lower() != ".ckpt":
        with safetensors.safe_open(path, "pt") as file:
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return json.loads((file.metadata() or {})[_KEY]), tensors
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)

    def under(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
        return {key.removeprefix(prefix): value for key, value in values.items() if key.startswith(prefix)}

    settings = checkpoint[_KEY]
    switches = {key: value for key, value in under("model.", settings).items() if key != "frozen"}
    header = {
        "format_version": settings["format_version"],
        "architecture": checkpoint.get("architecture", switches),
        "ranges": under("ranges.", settings) | checkpoint.get("spans", {}),
        "training": checkpoint.get("training", {}),
        **{part: checkpoint[part] for part in ("network", "prior") if part in checkpoint},
    }
    return header, under("network.", checkpoint["state_dict"])
