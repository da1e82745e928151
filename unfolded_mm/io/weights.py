"""Weight files: safetensors, with the format version, the architecture and the training ranges as metadata."""

import json
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.unfolded.architecture import WEIGHTLESS, Architecture
from unfolded_mm.estimators.unfolded.network import UnfoldedMM
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.io.defaults import completed
from unfolded_mm.simulation.ranges import SPANS, Ranges
from unfolded_mm.system.site import Site

# A model is written in the earliest version that can hold it, so that as many releases as possible read it.
FORMAT_VERSION = 3
MAX_WEIGHT_BYTES = 256 * 2**20
# One metadata entry, because safetensors writes several in random order and equal weights should be equal files.
_KEY = "unfolded_mm"
_SITE = ("site.covariances", "site.weights", "site.short_only")
_SHIPPED = Path(__file__).parent.parent / "weights"

_UNREADABLE = (
    *(safetensors.SafetensorError, pickle.UnpicklingError, OSError, EOFError),
    *(ValueError, LookupError, TypeError, AttributeError, RuntimeError),
)


class Trained(NamedTuple):
    """A network, and the [low, high] span of each of ``SPANS`` that it was trained on."""

    network: UnfoldedMM
    ranges: dict[str, Sequence[float]]


def shipped_weights(name: str) -> Path:
    return _SHIPPED / f"{name}.safetensors"


def save_weights(path: str | Path, network: UnfoldedMM, ranges: Mapping[str, Any], training: Mapping[str, Any]) -> None:
    """Write ``network`` with the ``ranges`` it was trained on, and a record of its ``training``."""
    architecture = {key: value for key, value in asdict(network.architecture).items() if value or key not in WEIGHTLESS}
    header = {
        "format_version": max(WEIGHTLESS.get(key, 1) for key in architecture),
        "architecture": architecture,
        "ranges": dict(ranges),
        "training": dict(training),
    }
    tensors = {name: value.detach().cpu().contiguous() for name, value in network.state_dict().items()}
    if network.site is not None:
        covariances = torch.view_as_real(network.site.covariances.resolve_conj()).cpu().contiguous()
        parts = covariances, network.site.weights.cpu(), torch.tensor(network.site.short_only, device="cpu")
        tensors |= dict(zip(_SITE, parts, strict=True))
    write_whole(path, safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def training_record(path: Path) -> dict[str, Any] | None:
    """The ``training`` that ``save_weights`` was given, or None if ``path`` is not such a file."""
    try:
        return dict(_read(path)[0]["training"])
    except _UNREADABLE:
        return None


def load_weights(path: str | Path) -> Trained:
    """Read a weight file or a checkpoint. Nothing in it is run: it only picks the switches of ``Architecture``."""
    path = Path(path)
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
        spans = completed(header["ranges"], Ranges)
        ranges = {name: (float(spans[name][0]), float(spans[name][1])) for name in SPANS}
        network = UnfoldedMM(Architecture(**header["architecture"]))
        network.load_state_dict({name: value for name, value in tensors.items() if name not in _SITE})
        if _SITE[0] in tensors:
            network.site = _site(*(tensors[name] for name in _SITE))
    except InputError:
        raise
    except _UNREADABLE as error:
        raise InputError(
            f"weights {path} is damaged or is not an unfolded_mm safetensors file or checkpoint: {remedy}"
        ) from error
    if not all(torch.isfinite(value).all() for value in tensors.values()):
        raise InputError(f"weights {path} contains NaN or infinite values: train again")
    return Trained(network, dict(ranges))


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
    }
    return header, under("network.", checkpoint["state_dict"])
