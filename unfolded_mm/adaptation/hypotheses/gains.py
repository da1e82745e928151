"""Antenna gains, complex [M]: the pattern over the array that, once divided out, leaves channels sparse in angle."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.adaptation.neighbours import Neighbours, with_dead_filled
from unfolded_mm.checking.chance import agreement, chance
from unfolded_mm.checking.fit import Fit, leading
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, energies, unit_rows

# The gains are fitted to so many of the strongest channels, in up to so many steps, and their amplitudes in so many.
_CHANNELS, _STEPS, _EM_STEPS = 256, 8, 6
# What channels have in common may exceed what their angles account for by this factor.
_STATIONARY = 1.4
# Phases are chained across gaps of up to this many antennas.
_BRIDGED = 4
# The share of its diagonal that is taken off the matrix of a step, if that leaves it positive definite.
_SHIFT = 0.9


class Gains(Hypothesis):
    kind, field, order = "gains", "antenna_gains", 5

    def screen(self, fit: Fit) -> bool:
        """Whether the estimator's prior has changed all channels alike at some antennas, or the phases are random."""
        if fit.capture.site is not None:  # which holds the gains
            return False
        scores = (fit.rows.conj() * (fit.unshrunk - fit.rows) * fit.weights)[fit.detected]
        shown = agreement(unit_rows(scores - scores.mean(1, keepdim=True))).mean()
        return bool(shown > chance(fit.capture.antennas / 2)) or _scrambled(fit.unshrunk[fit.detected], fit.capture)

    def propose(self, fit: Fit, model: ChannelModel) -> Tensor | None:
        """Newton steps on d^H A d - sum log |d|^2 for d = 1 / gains, with the form A of ``Neighbours``."""
        capture, rows = fit.capture, fit.at_the_adc(fit.unshrunk[fit.detected])
        if len(rows) < 2:
            return None
        rows = unit_rows(rows[energies(rows).argsort(descending=True)[:_CHANNELS]])
        gains, alive = model.get(self), rows.any(0)
        if gains is None:
            gains = _chained_phases(rows, capture) if _scrambled(rows, capture) else torch.ones_like(rows[0])
            gains = _normalised(gains * abs2(rows).sum(0).sqrt(), alive)
        filled, noise = rows / gains, (fit.noise.mean() / abs2(fit.rows[fit.detected]).mean())
        for _ in range(_STEPS):
            neighbours = Neighbours(filled := with_dead_filled(filled, alive, capture), capture)
            form, count = neighbours.form(), neighbours.count
            # Amplitudes that change slowly along the array leave channels as sparse, so the mean powers must fix them.
            powers = abs2(filled).mean(0) * len(count)
            slope = count * (1 - alive * (powers / powers.mean()).log() / 2) - form.sum(1)
            amplitude = torch.linalg.solve_ex(form + 2 * count.diag(), slope).result.real.clamp(-0.5, 0.5)
            step = torch.complex(amplitude, _best_phases(form, count)).exp()
            filled, gains = filled * step, gains / step
            if abs2(step.diff()).mean() * len(rows) < noise / 2:
                break
        if not (gains.isfinite().all() and (model[self].imag.any() if self in model else _stationary(filled, fit))):
            gains = model.get(self, torch.ones_like(gains))  # only the ADCs can then tell anything of them
        gains = _normalised(_with_measured_amplitudes(gains, alive, fit), alive)
        return gains if gains.diff().any() else None

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        return capture.updated(antenna_gains=value if capture.antenna_gains is None else value * capture.antenna_gains)

    def undone(self, result: Estimate, value: Tensor) -> Estimate:
        return replace(result, antenna_gains=value if result.antenna_gains is None else value * result.antenna_gains)

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str:
        # A phase that grows evenly along the array only rotates it, so it is no error.
        steps = value[1:] * value[:-1].conj()
        phase = float((steps * steps.sum().conj()).angle().std(correction=0)) / 2**0.5
        phases = "random phases" if phase > 1 else f"{math.degrees(phase):.0f} degrees rms"
        return f"antenna gains that differ by {(20 * value.abs().log10()).std():.1f} dB rms and {phases}"


def _normalised(gains: Tensor, alive: Tensor) -> Tensor:
    return (gains / abs2(gains[alive]).mean().sqrt()).where(alive, 1)


def _stationary(rows: Tensor, fit: Fit) -> bool:
    """With the right gains, what channels on a lattice have in common is their angles: their covariance is Toeplitz.

    Otherwise the array is not the stated one, or it is a site, and gains would only imitate that. Both parts of the
    mean squared correlation are taken over pairs of different rows, so that they are free of chance.
    """
    if not fit.capture.on_lattice:
        return True
    array, rows = fit.capture.array, unit_rows(rows[: _CHANNELS // 2])
    lines = torch.cat((rows, torch.ones_like(rows[:1]))).unflatten(1, array)
    lags = torch.fft.ifft2(abs2(torch.fft.fft2(lines, [2 * side - 1 for side in array]))).flatten(1)
    lags = lags[:-1] * lags[-1].real.rsqrt()
    whole, toeplitz = (
        part.fill_diagonal_(math.nan).nanmean() for part in (abs2(rows @ rows.mH), (lags @ lags.mH).real)
    )
    return bool(whole < _STATIONARY * toeplitz + 2 * fit.leverage.mean() / len(fit.rows) / rows.shape[1])


def _with_measured_amplitudes(gains: Tensor, alive: Tensor, fit: Fit) -> Tensor:
    """A coarse ADC flattens the amplitudes that channels show. How often each of its cells is hit shows them in full.

    That is used as far as it departs from ``gains`` by more than the fading of a few channels would make it.
    """
    problem = fit.problem
    if problem.cells is None or problem.one_bit:
        return gains
    powers = fitted = abs2(problem.ahead_of_gains(gains)).where(alive, 1)
    for _ in range(_EM_STEPS):
        variance = problem.signal_power * powers + problem.cells.thermal
        score, information = problem.cells.derivatives(torch.zeros_like(fit.prediction), variance)
        # E[|y|^2 | cell] over the variance. EM is slow where an ADC clips, so its steps are lengthened.
        powers = powers * (1 + (variance * (2 * score.square() - information)).mean((0, 1, 2))).clamp_min(1e-6) ** 1.5
    departure = (powers / fitted).log().where(alive, 0)
    trust = 1 - 2 * chance(len(gains) / 8) / (fit.order[fit.detected].unique().numel() * departure.var())
    return gains * (departure * trust.relu().nan_to_num().sqrt() / 2).exp()


def _best_phases(form: Tensor, count: Tensor) -> Tensor:
    """The angles of the d with the least d^H A d, by a step of inverse iteration from d = 1.

    Phases leave the noise's part of A as it is. The shift takes most of that out, or the step would be short.
    """
    for shift in (_SHIFT, _SHIFT**3, 0):
        root, failed = torch.linalg.cholesky_ex(form - shift * count.diag())
        if not failed:
            break
    return torch.cholesky_solve(count.to(form)[:, None], root)[:, 0].angle()


def _rotations(rows: Tensor, capture: Capture, axis: int, lag: int = 1) -> Tensor:
    """h[m] conj(h[m - ``lag``]) along one ``axis`` of the lattice, [n, M]. It is zero where there is no such pair."""
    panel = rows.unflatten(1, capture.array).movedim(axis, -1)
    products = torch.nn.functional.pad(panel[..., lag:] * panel[..., :-lag].conj(), (min(lag, panel.shape[-1]), 0))
    return products.movedim(-1, axis).flatten(1)


def _scrambled(rows: Tensor, capture: Capture) -> bool:
    """A rotation between neighbours is the device's own times the antennas'. So their matrix has rank one.

    The phases are as good as random if its leading vector stands above the noise, and is far from constant.
    """
    if not (capture.on_lattice and len(rows) > 1):
        return False
    rotations = torch.sgn(_rotations(rows[:_CHANNELS], capture, 1 + (capture.array[1] >= capture.array[0])))
    pattern, (count, places) = leading(rotations, _STEPS)[0], rotations.shape
    clear = energies(rotations @ pattern.conj()) > (count**0.5 + places**0.5) ** 2 * chance(count + places) ** 2
    return bool(clear and 2 * abs2(pattern.sum()) < places)


def _chained_phases(rows: Tensor, capture: Capture) -> Tensor:
    """Phases [M] that follow the rotations from antenna to antenna. Each follows several, to bridge dead ones."""
    links = {}
    for axis, stride in ((1, capture.array[1]), (2, 1)):
        pattern = leading(nearest := _rotations(rows, capture, axis), _STEPS)[0]
        own = torch.sgn(nearest @ pattern.conj())
        for lag in range(1, min(_BRIDGED + 1, capture.array[axis - 1])):
            links[lag * stride] = (own.conj() ** lag @ _rotations(rows, capture, axis, lag) / lag**2).tolist()
    phases = [1 + 0j] * capture.antennas
    for antenna in range(capture.antennas):
        total = sum(link[antenna] * phases[antenna - back] for back, link in links.items() if back <= antenna)
        phases[antenna] = total / abs(total) if total else 1
    return rows.new_tensor(phases)


HYPOTHESIS = Gains()
