"""A capture as estimators want it: a lattice's antennas in row order, and panel gains with a mean of 1."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.system.capture import Capture

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Standard:
    """That ``capture``, and the way back.

    Attributes:
        order: the number that each of its antennas had, if they were moved.
        amplitude: by which each device's channels were divided, [N], if they were.
    """

    capture: Capture
    order: Tensor | None = None
    amplitude: Tensor | None = None

    @classmethod
    def of(cls, capture: Capture) -> "Standard":
        if capture.geometry is None:
            return cls(capture)
        order = amplitude = None
        if capture.panel_gains is not None and not ((mean := capture.mean_panel_gain()) - 1).abs().max() < 1e-9:
            amplitude, shares = mean.sqrt(), capture.panel_gains / mean.clamp_min(1e-300)
            capture = capture.updated(g=capture.g * mean, panel_gains=shares.where(mean > 0, 1))
        assert capture.geometry is not None
        shape, places = capture.geometry.lattice or ((1, capture.antennas), np.arange(capture.antennas))
        if (np.diff(places) < 0).any():
            capture = capture.reordered(order := torch.from_numpy(places).to(capture.R.device))
        return cls(capture.updated(array=shape), order, amplitude)

    def restored(self, result: _Result) -> _Result:
        """An ``Estimate`` of the standard capture as one of the original."""
        fields: dict[str, Any] = dict(vars(result))
        if self.amplitude is not None:
            channels = fields["channels"]
            fields["channels"] = channels * self.amplitude.to(channels).view(-1, *(1,) * (channels.ndim - 3))
        if self.order is not None:
            back = self.order.argsort()
            for name in ("channels", "covariance_factors"):
                if (value := fields[name]) is not None:
                    fields[name] = value.movedim(1, -1).index_select(-1, back).movedim(-1, 1)
            for name in ("antenna_gains", "dc_offset", "site_covariance", "antenna_delays"):
                if (value := fields[name]) is not None:
                    fields[name] = value[back] if value.ndim == 1 else value[back][:, back]
        return replace(result, **fields)  # type: ignore[type-var]
