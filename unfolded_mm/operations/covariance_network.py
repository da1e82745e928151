"""One step of sparse Bayesian learning, corrected by a network that all atoms, arrays and sizes share.

With C = A diag(gamma) A^H + noise, MacKay's update of the powers (Tipping, 2001) is

    gamma_g <- gamma_g q_g / s_g,        q_g = |a_g^H C^-1 u|^2,        s_g = a_g^H C^-1 a_g.

Alone it takes tens of steps, and then follows the noise. The network sees it at each atom, smoothed over three widths,
and mixes those: it sharpens a single path, and spreads a cluster. Powers are in units of the row's mean noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_mm.operations.atoms import Atoms
from unfolded_mm.operations.linear import Linear, Pointwise

_WIDTH, _ROW_WIDTH, _ROW_FEATURES = 16, 32, 12
# The maps, as logarithms: s; q / s^2 over its local peak; q / s; the update; that and q / s at each width; and with
# OFDM two of a device's other rows. Each input is one map less another, times a factor that brings it to about +-2.
_LESS, _FACTORS = {2: 7, 3: 4, 4: 5, 5: 6, 7: 8, 8: 9}, (0.3, 3, 1, 1, 0.5, 0.5, 0.4, 1, 1.5, 1, 0.5, 0.5)
# The least q / s, and the power over 1 / s from which an atom that was dropped can grow again.
_LEAST_RATIO, _SEED = 0.05, 1e-3
# An output stands for this many nepers of power, within these bounds.
_NEPERS, _BOUNDS = 3, (-5, 2)


class Covariance(NamedTuple):
    """That of n rows, and what the network says of them.

    Attributes:
        powers, floor: gamma [n, G], and the white power at each port, [n, 1].
        adapting: the factor on gain (1 - gain) by which the estimate follows u through gamma itself, [n, 1].
        bias: a correction to the log ratio, [n, 1].
        hidden: the network's last activations, [n, width, G], which its next step starts from.
    """

    powers: Tensor
    floor: Tensor
    adapting: Tensor | float = 0.0
    bias: Tensor | float = 0.0
    hidden: Tensor | None = None


class CovarianceNetwork(nn.Module):
    """Two layers at each atom, with one between them that sums up the row. At first it changes next to nothing."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.atom_in = Pointwise(len(_FACTORS), _WIDTH, generator)
        self.atom_hidden, self.atom_out = Pointwise(_WIDTH, _WIDTH, generator), Pointwise(_WIDTH, 3, generator)
        self.row_in = Linear(_ROW_FEATURES, _WIDTH, generator)
        self.row_hidden = Linear(_ROW_FEATURES + 2 * _WIDTH, _ROW_WIDTH, generator)
        self.row_out = Linear(_ROW_WIDTH, _WIDTH + 6, generator)
        with torch.no_grad():
            self.atom_out.weight.zero_()
            self.row_out.weight[_WIDTH:] = 0
            self.row_out.bias[_WIDTH:] = torch.tensor([0, -1, -1.5, -1, 0, 0])
        contrasts = torch.eye(len(_FACTORS), dtype=torch.float32)
        contrasts[list(_LESS), list(_LESS.values())] = -1
        contrasts[6, 0] = 1  # the widest update times s, which is its share of what the atom sees
        self.contrasts = nn.Buffer(contrasts * contrasts.new_tensor(_FACTORS)[:, None], persistent=False)

    def forward(
        self, atoms: Atoms, modes: int, last: Covariance, matched: Tensor, precision: Tensor, row: Tensor
    ) -> Covariance:
        """From q = ``matched`` and s = ``precision`` [n, G] under the ``last`` covariance, and ``row`` features."""
        ratio = matched / precision + _LEAST_RATIO
        update = torch.addcmul(_SEED / precision.amax(1, keepdim=True), last.powers, ratio)
        logs = _maps(atoms, modes, precision, ratio, update).log_()
        # The geometric mean of q / s follows the white power, and not the few strong atoms.
        level = logs[:, 2].mean(1, keepdim=True) + last.floor.log1p()
        row = torch.cat((row, level / 2, last.floor.log1p() / 2), dim=1)

        weight = (self.atom_in.weight.to(row) @ self.contrasts.to(row))[:, : logs.shape[1]]
        hidden = torch.baddbmm(self.row_in(row)[..., None], weight.expand(len(row), -1, -1), logs)
        hidden = (hidden if last.hidden is None else hidden.add_(last.hidden)).relu_()
        used = update * precision / (1 + update * precision)
        shares = torch.stack((used / used.sum(1, keepdim=True), torch.full_like(used, 1 / used.shape[1])), dim=1)
        summary = nn.functional.silu(self.row_hidden(torch.cat((row, (shares @ hidden.mT).flatten(1)), dim=1)))
        to_hidden, to_atoms, floor, adapting, bias = self.row_out(summary).split((_WIDTH, 3, 1, 1, 1), dim=1)
        hidden = self.atom_hidden(hidden, to_hidden)

        # gamma is a mix of the update and of its two narrower smoothings.
        mix = self.atom_out(hidden.relu(), to_atoms).clamp_(*_BOUNDS)
        powers = torch.add(logs[:, 3:6], mix, alpha=_NEPERS).exp_().sum(1)
        rounding = 16 * min(atoms.epsilon, torch.finfo(row.dtype).eps) * powers.detach().sum(1, keepdim=True)
        floor = (level + _NEPERS * floor.clamp(*_BOUNDS)).exp() + rounding
        return Covariance(powers, floor, 2 * torch.sigmoid(adapting - 1), 8 * bias, hidden)


def _maps(atoms: Atoms, modes: int, precision: Tensor, ratio: Tensor, update: Tensor) -> Tensor:
    """[n, maps, G], all positive."""
    both, amplitude = torch.stack((update, ratio), dim=1), ratio / precision
    rounding = 16 * torch.finfo(torch.float32).eps * both.detach().amax(2, keepdim=True)
    smoothed = atoms.smoothed(both + rounding).flatten(1, 2)
    maps = [each[:, None] for each in (precision, amplitude / atoms.peak(amplitude), ratio, update)] + [smoothed]
    if modes > 1:
        # A device's rows have the same angles. This is their mean at each row's power, over the row's own.
        own = torch.stack((update, smoothed[:, 1]), dim=1).unflatten(0, (-1, modes))
        shares = own.sum(3, keepdim=True) / own.sum((1, 3), keepdim=True)
        maps.append((own.sum(1, keepdim=True) * shares / own).flatten(0, 1))
    return torch.cat(maps, dim=1)
