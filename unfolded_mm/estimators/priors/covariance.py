"""The learned covariance prior, for any array: an active device's channel is CN(0, A diag(gamma) A^H + floor I).

The columns of A are steering vectors, and a few steps of ``CovarianceNetwork`` fit gamma and the floor to u. With C
that covariance plus the noise, the estimate is the LMMSE x = u - noise C^-1 u. Unlike a shrinkage of single grid
points, it follows a path that lies between them.
"""

import torch
from torch import Tensor, nn

from unfolded_mm.operations.atoms import Atoms, atoms_of
from unfolded_mm.operations.covariance_network import Covariance, CovarianceNetwork
from unfolded_mm.operations.grid import FourierGrid, Grid
from unfolded_mm.system.geometry import Geometry
from unfolded_mm.system.planes import abs2

# Rows are taken so many entries at a time, which keeps the work in the cache and bounds the memory.
_ENTRIES = 2**19


class CovariancePrior(nn.Module):
    """A prior for ``UnfoldedMM``. With its initial weights it is plain sparse Bayesian learning, slightly smoothed.

    Args:
        seed: of the initial weights.

    Attributes:
        log_fading: of the shape of the Gamma distribution that a device's power has, over its nominal one.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        self.network = CovarianceNetwork(torch.Generator(torch.get_default_device()).manual_seed(seed))
        self.log_fading = nn.Parameter(torch.tensor(1.0))

    def forward(
        self,
        u: Tensor,
        noise: Tensor,
        *,
        geometry: Geometry | None = None,
        basis: Grid | None = None,
        spectrum: Tensor | None = None,
        power: Tensor | None = None,
        modes: int = 1,
        state: dict[str, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """x, the log ratio, and the divergence in each direction of ``basis``. ``ModulePrior`` defines the keywords."""
        basis, state, unit = basis or FourierGrid(u.shape[1:]), {} if state is None else state, noise[:, None]
        u = basis.analyse(u) * unit.rsqrt()
        spectrum = torch.ones_like(u.real) if spectrum is None else spectrum / unit
        nominal = (torch.ones_like(spectrum) if power is None else power) / unit
        results, order = [], []
        for index, atoms in enumerate(atoms_of(basis.array if isinstance(basis, FourierGrid) else geometry)):
            order.append(ports := atoms.ports.to(u.device))
            inputs = [u[:, ports], spectrum[:, ports], nominal[:, ports].mean(1, keepdim=True)]
            inputs += [state[str(index)]] if str(index) in state else []
            size = modes * max(_ENTRIES // (atoms.entries * modes), 1)
            chunks = zip(*(each.split(size) for each in inputs), strict=True)
            posteriors = [self._posterior(atoms, modes, *chunk) for chunk in chunks]
            *result, state[str(index)] = map(torch.cat, zip(*posteriors, strict=True))
            results.append(result)
        x, divergence, evidence, received = (torch.cat(each, dim=1) for each in zip(*results, strict=True))

        # A fitted covariance can shrink until it suits a silent device, so the power that it came to is evidence too.
        received, nominal = (each.reshape(len(u) // modes, -1).sum(1) for each in (received, nominal))
        fade, visible = (received / nominal).clamp(1e-9, 1), nominal / (nominal + u.shape[1])
        faded = self.log_fading.to(fade).exp() * visible * (fade.log() - fade + 1)
        llr, back = evidence.sum(1) + faded.repeat_interleave(modes) / modes, torch.cat(order).argsort()
        return basis.synthesise(x[:, back] * unit.sqrt()), llr, divergence[:, back]

    def _posterior(
        self, atoms: Atoms, modes: int, u: Tensor, noise: Tensor, nominal: Tensor, kept: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """On one set of ports: x and its divergence, the evidence, the power received, and the covariance to keep.

        What is ``kept`` is [gamma, floor] over the row's signal power, whose unit may change between layers.
        """
        signal = (abs2(u) - noise).mean(1, keepdim=True).clamp_min(0.1)
        sizes = (atoms.polarisations, len(atoms.ports) / 32, float(atoms.density.mean()) / 4, modes)
        levels = signal.log() / 3, nominal.log().clamp(-6, 12) / 3, noise.log().mean(1, keepdim=True)

        def updated(last: Covariance, matched: Tensor, precision: Tensor, step: int) -> Covariance:
            flags = torch.cat((noise.new_tensor(sizes).log(), noise.new_tensor([step == 0, step == 1, step < 0])))
            return self.network(
                atoms, modes, last, matched, precision, torch.cat((*levels, flags.expand(len(u), -1)), 1)
            )

        if kept is None:
            periodogram = atoms.periodogram(u)
            start = Covariance(periodogram / (atoms.density.to(noise) * (1 + periodogram)), torch.zeros_like(signal))
            fit = updated(start, periodogram, torch.ones_like(periodogram), 0)
        else:
            fit = Covariance(*(kept * signal).split(kept.shape[1] - 1, 1))
        for step in range(1, atoms.steps) if kept is None else [-1]:
            *_, matched, precision = atoms.solve(fit.powers, noise + fit.floor, u, True)
            assert matched is not None and precision is not None
            # s is at least 1 / tr C, whatever rounding has made of it.
            least = 1 / (fit.powers.sum(1, keepdim=True) + (noise + fit.floor).sum(1, keepdim=True))
            fit = updated(fit, matched, precision.maximum(least.detach()), step)

        solved, diagonal, log_det, *_ = atoms.solve(fit.powers, noise + fit.floor, u, False)
        gain = (1 - noise * diagonal).clamp(0, 1)
        # log p(u | C) / p(u | noise alone). Fitting gamma to noise gains about one unit for each degree of freedom.
        evidence = (abs2(u) / noise + noise.log() - (u.conj() * solved).real - gain).sum(1) - log_det
        evidence = evidence[:, None] + fit.bias * nominal / (1 + nominal)
        received = fit.powers.sum(1, keepdim=True) * atoms.polarisations + fit.floor * u.shape[1]
        kept = torch.cat((fit.powers, fit.floor), dim=1) / signal
        return u - noise * solved, gain + fit.adapting * gain * (1 - gain), evidence, received, kept
