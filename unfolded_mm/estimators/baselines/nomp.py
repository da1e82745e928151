"""Newtonised OMP (Mamandipoor, Ramasamy and Madhow, 2016): an untrained prior whose paths are on no grid.

Each round adds the strongest path in the residual, if it passes a test of constant false-alarm rate, and then moves all
the paths' angles by a Gauss-Newton step. What is left is shrunk as white noise, which serves diffuse channels.
"""

import math

import torch
from torch import Tensor, nn

from unfolded_mm.errors import check_integer, check_number
from unfolded_mm.operations.grid import FourierGrid, Grid
from unfolded_mm.system.planes import abs2

_OVERSAMPLING, _FINAL_STEPS = 4, 2
# A device's power over its nominal one is Gamma distributed with this shape.
_FADING = 3.0


class NompPrior(nn.Module):
    """For a line or a rectangle. It takes any other array as a line.

    Args:
        paths: the most that a channel is given.
        false_alarm: the chance that noise alone gives one more.
    """

    def __init__(self, paths: int = 24, false_alarm: float = 0.02) -> None:
        super().__init__()
        check_integer("paths", paths, 1, 1000)
        check_number("false_alarm", false_alarm, 1e-12, 0.999)
        self.paths, self.false_alarm = paths, false_alarm

    @torch.no_grad()
    def forward(self, u: Tensor, noise: Tensor, *, basis: Grid) -> tuple[Tensor, Tensor, Tensor]:
        grid, antennas = FourierGrid(basis.array, _OVERSAMPLING), u.shape[1]
        index = torch.arange(antennas, device=u.device)
        places = torch.stack(torch.unravel_index(index, grid.array), dim=1).to(noise)
        places, widths = places - places.mean(0), 2 * math.pi / noise.new_tensor(grid.shape)
        threshold = math.log(antennas / -math.log1p(-self.false_alarm))

        angles, used = noise.new_zeros(len(u), 0, len(widths)), noise.new_zeros(len(u), 0)
        x, freedom, spare = torch.zeros_like(u), torch.zeros_like(noise), torch.full_like(noise, _FINAL_STEPS)
        while (busy := spare > 0).any():
            peak, where = abs2(grid.analyse(u - x)).max(1)
            found = busy & (peak * grid.norm > threshold * noise) & (used.sum(1) < min(self.paths, antennas / 3))
            angle = torch.stack(torch.unravel_index(where, grid.shape), dim=1) * widths
            angles, used = torch.cat((angles, angle[:, None]), dim=1), torch.cat((used, found[:, None]), dim=1)
            x[busy], freedom[busy], step = _fitted(u[busy], noise[busy, None], places, angles[busy], used[busy])
            angles[busy] += step.clamp(-widths, widths)
            spare = spare - 1 + found

        left = abs2(u - x).sum(1)
        gain = (1 - noise * (antennas - freedom) / left.clamp_min(1e-30)).relu()
        x, powers = x + gain[:, None] * (u - x), abs2(u).sum(1)
        fade = abs2(x).mean(1).clamp(1e-9, 1)
        sparse = (powers - left) / noise - threshold * used.sum(1) + _FADING * (fade.log() - fade + 1)
        white = powers / (noise * (1 + noise)) - antennas * noise.reciprocal().log1p()
        return x, sparse.logaddexp(white), gain + (1 - gain) * freedom / antennas


def _fitted(u: Tensor, noise: Tensor, places: Tensor, angles: Tensor, used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sum of the paths, its complex degrees of freedom, and the step in the ``angles`` [n, paths, axes]."""
    steering = torch.exp(-1j * (places @ angles.mT)) * used[:, None]
    gram, matched = steering.mH @ steering, steering.mH @ u[..., None]
    # Each amplitude is shrunk by the power that a first, nearly unshrunk, fit gives it.
    powers = torch.ones_like(used)
    for _ in range(2):
        inverse = torch.linalg.inv(gram + torch.diag_embed(noise / powers + 1e-4))
        amplitudes = inverse @ matched
        powers = abs2(amplitudes[..., 0]).clamp_min(1e-12)
    x = steering @ amplitudes
    slopes = (-1j * (steering * amplitudes.mT)[..., None] * places[:, None]).flatten(2)
    curvature = (slopes.mH @ (slopes - steering @ (inverse @ (steering.mH @ slopes)))).real
    damped = curvature + torch.diag_embed(noise + 0.01 * curvature.diagonal(dim1=1, dim2=2).abs())
    step = torch.linalg.solve(damped, (slopes.mH @ (u[..., None] - x)).real)
    freedom = (inverse @ gram).diagonal(dim1=1, dim2=2).real.sum(1) * (1 + angles.shape[2] / 2)
    return x[..., 0], freedom.clamp_max(u.shape[1] - 1), step.view_as(angles)
