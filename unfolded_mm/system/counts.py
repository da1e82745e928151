"""What whole or half numbers in R mean if no thresholds say: counts of a fixed gain, or codes under gain control.

Counts keep each frame's power, and may be the unit of Y. Codes carry no scale, so that must come from elsewhere.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from unfolded_mm.system.quantiser import gaussian_cells, midpoints

# Past this, floating-point numbers are whole because of their size alone.
LARGEST_COUNT = 2**17
# Ratios of powers: what sampling explains, what gain control leaves between frames, and what an unusual load does.
_SAME, _CONTROLLED, _USUAL_LOAD, _ANY_LOAD = 1.12, 1.5, 2.5, 30.0
# In a signal of more steps rms than this, half a step of offset can be neither seen nor felt.
_WIDE = 5.0


def are_counts(values: Tensor) -> bool:
    return torch.equal(2 * values, (2 * values).round()) and bool(values.abs().max() <= LARGEST_COUNT)


def place_thresholds(
    levels: Tensor, histogram: Tensor, input_power: Tensor, stated: Collection[str]
) -> tuple[Tensor, str]:
    """Thresholds [F or 1, L-1] for the counts ``levels`` [L], and in words how they were read.

    Args:
        histogram: how often each frame hit each level, [F, L].
        input_power: [F], measured if ``stated`` has "input_power", expected if it has "g", and else a placeholder.
    """
    step = float(levels.diff().min())
    zero = _zero(levels, histogram.sum(0), step)
    edges = midpoints(levels[None]) - zero
    # The mean square is only a start, because it misses what was clipped.
    rough = 2 * histogram @ (levels - zero).square() / histogram.sum(1) + step**2 / 6
    power = likeliest_power(edges, histogram, rough)
    spread = float(power.max() / power.min())
    full = _fills_a_converter(levels, histogram, zero)
    counts = f"thresholds midway between them: R was read as counts{f' about {zero:g}' if zero else ''}"

    if "input_power" in stated:
        if _within(power / input_power, _SAME):
            return edges, f"{counts} of a fixed gain, in the units of Y"
        if not full or (spread > _SAME and not _follows_gain_control(power, input_power)):
            return edges * (input_power / power).sqrt()[:, None], f"{counts}, scaled to each frame's input_power"
    else:
        ratio = power.mean() / input_power.mean()
        as_y = "g" not in stated or _within(ratio, _ANY_LOAD)
        if full and spread < _CONTROLLED:
            # Either reading could hold. Gain control keeps all frames alike, and the rms near its best share of full
            # scale, which is about 0.66 L^-0.2. Codes also tend to be numbered otherwise than Y would be.
            loading = float(power.mean() / 2) ** 0.5 / (len(levels) * step / 2) / (0.66 * len(levels) ** -0.2)
            like_y = zero == 0 and step != 2 and (loading > 1.25 or _within(ratio, _USUAL_LOAD))
            as_y &= (len(power) == 1 or spread > _SAME) and (loading < 0.8 or like_y)
        if as_y:
            return edges, f"{counts} of a fixed gain, in the units of Y (if not, give thresholds or input_power)"
        if spread >= _CONTROLLED:
            return edges / ratio.sqrt(), f"{counts} of a fixed gain, scaled to g (input_power would be exact)"

    # A Gaussian input puts each threshold at the quantile of the samples below it.
    pooled = histogram.sum(0) + 0.5
    quantiles = torch.special.ndtri(pooled.cumsum(0)[:-1] / pooled.sum())
    how = "thresholds from how often each code occurs: R was read as codes under gain control"
    return quantiles * (input_power[:, None] / 2).sqrt(), how + " (if not, give thresholds)"


def likeliest_power(thresholds: Tensor, histogram: Tensor, expected: Tensor) -> Tensor:
    """The power [F] of the complex Gaussian that best explains ``histogram``, with a weak prior about ``expected``.

    If the tables have several rows for each frame, one after another, those are pooled.
    """
    by_frame = (len(expected), 1, -1)
    thresholds, histogram = (
        thresholds.expand(len(histogram), -1).unflatten(0, by_frame),
        histogram.unflatten(0, by_frame),
    )
    best = torch.zeros_like(expected)  # log(power / expected)
    for reach in (12.0, 3.0, 0.75, 0.19, 0.047, 0.012, 0.003):
        trials = best[:, None] + torch.linspace(-reach, reach, 9, device=best.device).to(best)
        std = (expected[:, None] * trials.exp() / 2).sqrt()
        mass, _ = gaussian_cells(thresholds / std[..., None, None])
        posterior = (histogram * mass.clamp_min(1e-300).log()).sum((-2, -1)) - trials.square() / 8
        best = trials.gather(1, posterior.argmax(1, keepdim=True))[:, 0]
    return expected * best.exp()


def _zero(levels: Tensor, histogram: Tensor, step: float) -> float:
    """The count of Y = 0: nought if signed, a power of two in offset binary, and half a step off if it truncates."""
    share = histogram / histogram.sum()
    below = share.cumsum(0)
    middle = int((below < 0.5).sum())
    median = float(levels[middle] + step * (0.5 - (below[middle] - 0.5) / share[middle]))
    std = float(share @ (levels - median).square()) ** 0.5
    usual = 0.0 if levels[0] < 0 else 2.0 ** round(math.log2(max(median, 1)))
    shift = round(2 * (median - usual) / step) * step / 2
    if usual and abs(shift) > max(step / 2, std / 4):
        return usual + shift
    return usual + (0 if std > _WIDE * step else min(max(shift, -step / 2), step / 2))


def _fills_a_converter(levels: Tensor, histogram: Tensor, zero: float) -> bool:
    """Whether the levels lie evenly about ``zero`` and the outer ones are in use, as gain control has it."""
    even = bool((levels.diff() == levels.diff().min()).all()) and float(levels.mean()) == zero
    # A converter has 2^B levels, or one fewer with a level at zero. Unclipped counts end in a stray sample or two.
    binary = len(levels).bit_count() == 1 or (len(levels) + 1).bit_count() == 1
    return even and binary and bool(histogram[:, [0, -1]].sum() >= 1e-3 * histogram.sum())


def _follows_gain_control(power: Tensor, input_power: Tensor) -> bool:
    """Whether the codes' power is steadier by itself than against the input's."""
    return bool(power.log().std() < 0.5 * (power / input_power).log().std())


def _within(ratio: Tensor, factor: float) -> bool:
    return bool((ratio.log().abs() < math.log(factor)).all())
