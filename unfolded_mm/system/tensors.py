"""Turning what users pass into checked tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError


def numeric_tensor(name: str, value: Any) -> Tensor:
    """``value`` as a finite floating-point or complex tensor. Integers become float64. Nothing is changed in place."""
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(_native_array(name, value))
    if tensor.dtype in (torch.float16, torch.bfloat16):
        tensor = tensor.float()
    elif not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.double()
    if tensor.numel() == 0:
        raise InputError(f"{name} is empty: give it values")
    # A sum is finite when all its terms are, bar overflow, and costs far less than the element-wise check.
    if not tensor.detach().sum().isfinite() and not tensor.isfinite().all():
        raise InputError(f"{name} contains NaN or infinite values: remove or replace them")
    return tensor.resolve_conj()


def real_tensor(name: str, value: Any) -> Tensor:
    """``value`` in float64."""
    tensor = numeric_tensor(name, value)
    if tensor.is_complex():
        if tensor.imag.any():
            raise InputError(f"{name} is complex: give real values")
        tensor = tensor.real
    return tensor.double()


def real_scalar(name: str, value: Any) -> float:
    return float(vector(name, real_tensor(name, value), 1, "one value"))


def vector(name: str, values: Tensor, size: int, wanted: str, shared: bool = False) -> Tensor:
    """A row or a column of ``values`` as [size]. If they may be ``shared``, one value stands for all."""
    if values.squeeze().ndim > 1 or values.numel() not in (size, 1 if shared else size):
        raise InputError(f"{name} has shape {list(values.shape)}: give {wanted}")
    return values.flatten().expand(size)


def flags(name: str, value: Any) -> Tensor:
    """``value`` as booleans."""
    values = real_tensor(name, value)
    if not torch.equal(values, values.bool().double()):
        raise InputError(f"{name} holds values other than 0 and 1: give true or false")
    return values.bool()


def flag(name: str, value: Any) -> bool:
    """False if it is not given."""
    return value is not None and bool(vector(name, flags(name, value), 1, "one value"))


def complex_tensor(name: str, value: Any) -> Tensor:
    """``value`` in the complex type of its own precision."""
    tensor = numeric_tensor(name, value)
    return tensor.to(tensor.dtype.to_complex())


def complex_samples(name: str, value: Any) -> Tensor:
    """``value`` as complex baseband samples. Real ones are stacked parts, or have lost one."""
    tensor = complex_tensor(name, value)
    if not tensor.imag.any() and tensor.real.any():
        raise InputError(
            f"{name} is real, so its Q part is lost or stored apart: give I + 1j * Q, or join a file's parts with "
            f"--map {name}=I,Q (two variables) or a C in --axes (an axis of 2, as in {name}=MTC)"
        )
    return tensor


def real_vector(name: str, value: Any, size: int, per: str) -> Tensor:
    """``value`` as [size] non-negative numbers, from a scalar, a row or a column."""
    tensor = vector(name, real_tensor(name, value), size, f"one value, or one per {per} ({size})", shared=True)
    if (tensor < 0).any():
        raise InputError(f"{name} is negative ({float(tensor.min()):g}): give a power in linear units, not in dB")
    return tensor


def _native_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array: give an array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype} values: give an array of numbers")
    single = array.dtype.name in ("float16", "float32", "complex64")
    dtype = ("c8" if single else "c16") if array.dtype.kind == "c" else ("f4" if single else "f8")
    return np.require(array, dtype, ["C", "A", "W"])
