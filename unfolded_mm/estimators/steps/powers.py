"""Where the exact step starts: each device's likeliest power, given the covariance of the samples.

With x_nj of variance a_n b_j times its nominal one, each factor is multiplied by the ratio of the power that its
matched filters show to what they should. That tells apart pilots which are nearly the same, and needs no channels.
"""

import torch
from torch import Tensor

from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.working_set import RULED_OUT
from unfolded_mm.operations.fading import FADES, log_weights
from unfolded_mm.operations.lmmse import Separable
from unfolded_mm.operations.pooling import likely_snr
from unfolded_mm.system.operator import Operator
from unfolded_mm.system.planes import abs2, marked_first

# A frame is done once no power moves by this share of its nominal one.
_ROUNDS, _SETTLED = 15, 0.02
# The most power over the nominal one, and a share of the strongest that is usually negligible.
_MOST, NEGLIGIBLE = 4.0, 0.03
_LEAST_DIRECTION, _PRIOR_ENTRIES = 1e-3, 5.0


@torch.no_grad()
def likeliest_powers(problem: Problem, observation: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    """Variances [F, K, J] and log ratios [F, 1, K, 1], from a complex ``observation`` [F, slots, J] in noise of 1.

    A device that looks silent is dropped once its power is below the share ``negligible`` of the strongest.
    """
    modes, (frames, slots, _) = problem.pilots.modes, observation.shape
    stated, likely = (snr.view(frames, -1, modes) for snr in (problem.snr, likely_snr(problem.snr, modes)))
    nominal = stated.clone()
    signal = (abs2(observation).mean((1, 2)) - 1).clamp_min(0.01)[:, None]
    powers = (signal * slots / nominal.sum((1, 2))[:, None]).repeat(1, nominal.shape[1])
    most, profile = _MOST * powers[:, :1].clamp_min(1), (abs2(observation).mean(1) - 1).maximum(0.02 * signal)
    profile = profile / profile.mean(1, keepdim=True)
    llr, alive = torch.zeros_like(powers), torch.ones_like(powers, dtype=torch.bool)
    busy = torch.arange(frames, device=llr.device)

    for _ in range(_ROUNDS):
        devices, used = marked_first(alive[busy])
        at, rows = (busy[:, None], devices), devices[..., None] * modes + torch.arange(modes, device=llr.device)
        operator = problem.pilots.operator.select(busy).restrict(rows.flatten(1))
        own, spread, snr = powers[at], profile[busy], nominal[at] * used[..., None]
        for _ in range(2):
            variances = (snr * own[..., None])[..., None] * spread[:, None, None]
            seen, precision = _matched(operator, variances, observation[busy])
            shown, due = (variances * part for part in (seen, precision))
            if modes > 1:
                snr = _towards_late_modes(snr, shown.sum(3), due.sum(3)).maximum(stated[at] * used[..., None])
            shown, due = shown.sum(2), due.sum(2)
            ratio = shown.sum(2) / due.sum(2).clamp_min(1e-30)
            own = (own * ratio).clamp_min(1e-6).minimum(most[busy])
            spread = spread * ((shown.sum(1) + 1) / (due.sum(1) + 1)).sqrt()
            spread = (spread / spread.mean(1, keepdim=True)).clamp_min(_LEAST_DIRECTION)
        noise = (1 / precision - variances).clamp_min(1)
        judged = _log_ratio(seen / precision.square() / noise, likely[at][..., None] * spread[:, None, None] / noise)
        judged = judged + problem.log_odds
        stays = (judged > RULED_OUT) | (own >= negligible * own.amax(1, keepdim=True).clamp_max(1)) | (ratio > 1)
        powers[at], profile[busy], alive[at] = own, spread, used & stays
        nominal[at] = torch.where(used[..., None], snr, nominal[at])
        llr[at] = torch.where(used, torch.where(stays, judged.clamp_min(RULED_OUT), judged), llr[at])
        busy = busy[(used * (ratio - 1).abs() * own.clamp_max(1)).amax(1) > _SETTLED]
        if not len(busy):
            break
    variances = (nominal * powers[..., None]).flatten(1)[..., None] * profile[:, None]
    return variances, llr.repeat_interleave(modes, 1)[:, None, :, None]


def _towards_late_modes(snr: Tensor, shown: Tensor, due: Tensor) -> Tensor:
    """The same total [F, N, modes], moved to the modes that show more than their due. Else a neighbour takes that."""
    moved = snr * ((shown + _PRIOR_ENTRIES) / (due + _PRIOR_ENTRIES)).sqrt()
    return moved * (snr.sum(2, keepdim=True) / moved.sum(2, keepdim=True).clamp_min(1e-30))


def _matched(operator: Operator, variances: Tensor, observation: Tensor) -> tuple[Tensor, Tensor]:
    """|a^H S^-1 z|^2 and its expectation a^H S^-1 a, laid out like ``variances`` [F, N, modes, J]."""
    flat = variances.flatten(1, 2)
    seen, precision = torch.empty_like(flat), torch.empty_like(flat)
    for block, (rows, slots) in enumerate(zip(*operator.blocks(), strict=True)):
        solver = Separable(operator.block(block).expand(len(flat), -1, -1), flat[:, rows])
        seen[:, rows], precision[:, rows] = abs2(solver(observation[:, slots])[1]), solver.precision
    return seen.view_as(variances), precision.view_as(variances)


def _log_ratio(seen: Tensor, nominal: Tensor) -> Tensor:
    """Of each device [F, N], from its entries' powers and nominal ones over the noise, [F, N, modes, J]."""
    evidence = [(seen - seen / (1 + fade * nominal) - (fade * nominal).log1p()).sum((2, 3)) for fade in FADES]
    return (torch.stack(evidence, dim=2) + log_weights(seen)).logsumexp(2)
