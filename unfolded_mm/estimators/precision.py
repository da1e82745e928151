"""Which precision to compute in. Files from MATLAB and numpy are double, which takes twice as long for nothing."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.errors import check_choice
from unfolded_mm.estimators.base import Estimate, Estimator, all_built_in, declares
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import energies

# Single precision has 140 dB. It is used for an input up to 60 dB above the noise, and for powers within _RANGE of 1.
_MOST_SNR, _RANGE = 1e6, 1e24


def working_dtype(precision: str, capture: Capture, estimator: Estimator) -> torch.dtype:
    check_choice("precision", precision, ("auto", "single", "double"))
    if precision != "auto":
        return torch.complex64 if precision == "single" else torch.complex128
    single = all_built_in(estimator) and declares(estimator, "single") and not estimator.needs and _fits_single(capture)
    return torch.complex64 if single else capture.R.dtype


def in_precision(result: Estimate, dtype: torch.dtype) -> Estimate:
    """``result`` as ordinary tensors, with its numbers in the precision of ``dtype``. Covariances stay single."""

    def converted(name: str, values: Tensor) -> Tensor:
        if values.dtype == torch.bool:
            return values
        wanted = torch.complex64 if name == "covariance_factors" else dtype
        return values.to(wanted if values.is_complex() else wanted.to_real())

    arrays = {name: converted(name, ordinary(value)) for name, value in vars(result).items() if torch.is_tensor(value)}
    return replace(result, **arrays)  # type: ignore[arg-type]


def ordinary(values: Tensor) -> Tensor:
    """What ``torch.inference_mode`` made can be neither changed nor used by autograd. Its memory can."""
    if not values.is_inference():
        return values
    values = values.resolve_conj().resolve_neg()
    return values.new_empty(0).set_(values.untyped_storage(), values.storage_offset(), values.shape, values.stride())


def _fits_single(capture: Capture) -> bool:
    if capture.R.dtype == torch.complex64:
        return True
    powers = torch.cat((capture.input_power, capture.g.amax().view(1), energies(capture.D).amax().view(1)))
    # Up to 8 bits, the ADC's own noise is within the limit.
    coarse = capture.levels is not None and capture.levels.shape[1] <= 256 and capture.unquantised is None
    quiet = coarse or bool((capture.input_power < _MOST_SNR * capture.noise_var).all())
    return quiet and bool(((powers < _RANGE) & (powers > 1 / _RANGE)).all())
