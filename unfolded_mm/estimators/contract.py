"""What every estimator has to return."""

import torch
from torch import nn

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import Estimate, all_built_in, title
from unfolded_mm.system.capture import Capture


def checked(result: Estimate, capture: Capture, estimator: nn.Module) -> Estimate:
    """``result``, unless it is not what ``estimator`` has to return."""
    name, flags = title(estimator), (capture.frames, capture.devices)
    expected = capture.channel_shape, flags, flags
    if not isinstance(result, Estimate) or (result.channels.shape, result.active.shape, result.llr.shape) != expected:
        axes = "F, M, N" if capture.band is None else "F, M, N, P"
        raise InputError(f"{name} must return an Estimate with channels [{axes}], and active and llr [F, N]")
    if result.active.dtype != torch.bool:
        raise InputError(f"{name} returned active as {result.active.dtype}: return booleans")
    if not (result.channels.sum().isfinite() and result.llr.isfinite().all()):
        units = "that g, noise_var and the thresholds share their units, and that its settings are not extreme"
        own = "" if all_built_in(estimator) else "its divisions and logarithms, "
        raise InputError(f"{name} gave NaN or infinite values: check {own}{units}")
    return result
