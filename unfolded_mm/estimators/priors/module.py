"""How a torch module becomes a layer's prior. A user's, the covariance prior and a site's all come in this way."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_mm.errors import InputError
from unfolded_mm.estimators.base import built_in
from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.operations.denoising import Known
from unfolded_mm.operations.posterior import SURE
from unfolded_mm.system.geometry import half_wavelength
from unfolded_mm.system.planes import chirps, to_complex, to_planes

# The probe's amplitude, over that of the noise.
_PROBE = 0.1


def keywords_of(module: nn.Module) -> set[str]:
    """The optional keywords that its ``forward`` names."""
    return set(list(inspect.signature(module.forward).parameters)[2:])


@dataclass(frozen=True, eq=False)
class ModulePrior:
    """One layer of ``module``, which is called on the rows in play as ``x, llr[, divergence] = module(u, noise)``.

    A row of ``u`` [rows, M] is a channel at the antennas, of unit power if the device is active, in noise of variance
    ``noise`` [rows]. ``x`` is its estimate if the device is active, ``llr`` [rows] is the logarithm of
    p(u | active) / p(u | silent), and ``divergence`` [rows] is the mean of dx/du. Without one, a probe measures it.

    The module is also given those of these keywords that it names:

    - ``layer``: its index.
    - ``geometry``: the array, with ``positions`` [M, 3] in wavelengths, ``polarisation`` and ``panel`` [M].
    - ``power``: [rows, M], an active row's expected power at each antenna, which ``panel_gains`` makes uneven.
    - ``modes``: so many adjacent rows are one device, whose log ratios are added up. It is 1 without OFDM.
    - ``devices``: [rows], the number of each row's device. Interferers follow the N of the capture.
    - ``state``: a dict of tensors [rows, ...] for the module to fill, which is handed to the next layer.
    - ``basis`` and ``spectrum``: the noise [rows, M] in each direction of ``basis.analyse(u)``. The step keeps the
      noise white unless ``spectrum`` is named. The divergence may then be [rows, M] too.

    Attributes:
        judges: whether the module's log ratios are used. If not, those that the layer started with stay.
    """

    module: nn.Module
    problem: Problem
    known: Known
    state: dict[str, Tensor]
    judges: bool = True

    def shrinkage(self, y: Tensor, u: Tensor, step: Tensor, noise: Tensor | None) -> Shrinkage:
        assert noise is not None, "the step measures the noise"
        known, grid, alive = self.known, self.problem.grid, self.known.alive[:, 0, :, 0]
        if not alive.any():
            return Shrinkage(nothing := torch.zeros_like(u[:, :1]), known.llr, nothing)
        snr = known.snr[:, 0][alive].clamp_min(1e-12)
        rows, spectrum = (
            grid.synthesise(to_complex(u)[alive]) * snr.rsqrt(),
            noise.expand_as(u[:, :1])[:, 0][alive] / snr,
        )
        x, llr, divergence = self._called(rows, spectrum, alive)

        def placed(values: Tensor) -> Tensor:
            return values.new_zeros(*alive.shape, values.shape[1]).index_put_((alive,), values)

        llr = known.pooling.total(placed(llr[:, None])[:, None]) + self.problem.log_odds if self.judges else known.llr
        belief = torch.sigmoid(llr.clamp(-SURE, SURE))
        slope = belief * placed(divergence.reshape(len(rows), -1))[:, None]
        slope = slope.expand_as(u[:, :1])
        return Shrinkage(slope, llr, slope, belief * to_planes(placed(grid.analyse(x * snr.sqrt()))))

    def _called(self, u: Tensor, spectrum: Tensor, alive: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The module's three results. A user's gets its input in the precision of its weights."""
        weights = () if built_in(self.module) else self.module.parameters()
        real = next((weight.dtype.to_real() for weight in weights), spectrum.dtype)
        rows, spectrum, capture = u.to(real.to_complex()), spectrum.to(real), self.problem.capture
        devices = self.known.rows[:, 0, :, 0][alive] // self.known.pooling.modes
        offered: dict[str, Callable[[], Any]] = {
            "layer": lambda: self.known.layer,
            "geometry": lambda: capture.geometry or half_wavelength(capture.array),
            "power": lambda: self._powers(devices).to(real).expand_as(spectrum),
            "modes": lambda: self.known.pooling.modes,
            "devices": lambda: devices,
            "state": lambda: self.state,
            "basis": lambda: self.problem.grid,
            "spectrum": lambda: spectrum,
        }
        keywords = {name: offered[name]() for name in keywords_of(self.module) & offered.keys()}
        noise, before = spectrum.mean(1), {name: dict(self.state) for name in keywords.keys() & {"state"}}
        x, llr, *divergence = self._checked(self.module(rows, noise, **keywords), rows)
        if not divergence:
            # E[p^H J p] is the trace of the Jacobian J, for any probe p of uncorrelated entries.
            probe = _PROBE * noise.sqrt()[:, None] * chirps((self.known.layer + 1, u.shape[1]), rows)[-1]
            moved = self._checked(self.module(rows + probe, noise, **keywords | before), rows)[0]
            divergence = [((moved - x) / probe).real.mean(1)]
        return x.to(u), llr.to(u.real), divergence[0].to(u.real)

    def _powers(self, devices: Tensor) -> Tensor:
        capture = self.problem.capture
        if capture.geometry is None or capture.panel_gains is None:
            return self.known.snr.new_ones(1, 1)
        gains = capture.panel_gains[capture.geometry.panel].T
        gains = torch.nn.functional.pad(gains, (0, 0, 0, capture.devices - len(gains)), value=1)  # interferers
        return gains[devices]

    def _checked(self, result: Any, u: Tensor) -> list[Tensor]:
        if built_in(self.module):
            return result  # a frame on which it fails is redone
        name = f"the prior {type(self.module).__name__}"
        if not (isinstance(result, tuple | list) and len(result) in (2, 3) and all(map(torch.is_tensor, result))):
            raise InputError(
                f"{name} returned {type(result).__name__}: return the tensors x, llr or x, llr, divergence"
            )
        shapes = {"x": [u.shape], "llr": [u.shape[:1]], "divergence": [u.shape[:1], u.shape]}
        for (label, allowed), value in zip(shapes.items(), result, strict=False):
            if value.shape not in allowed or value.is_complex() != (label == "x"):
                kind = "complex" if label == "x" else "real"
                raise InputError(
                    f"{name} returned {label} of shape {list(value.shape)} and type {value.dtype} for u of shape "
                    f"{list(u.shape)}: return it {kind}, of shape {list(allowed[0])}"
                )
            if not value.isfinite().all() and u.isfinite().all():
                raise InputError(
                    f"{name} returned NaN or infinite values in {label}: check its divisions and logarithms"
                )
        return list(result)
