"""Antenna gains: the pattern over the array that, once divided out, leaves every channel sparse in angle."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation.amplitudes import with_amplitudes
from unfolded_mm.adaptation.corrections import Corrections
from unfolded_mm.adaptation.evidence import MOST_ROWS, Evidence, Step
from unfolded_mm.adaptation.gain_tests import irregular, leading, parallel, scrambled
from unfolded_mm.adaptation.risk import SAMPLE
from unfolded_mm.adaptation.stated_array import Covariances
from unfolded_mm.adaptation.subarrays import Windows, window_index
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, solve, unit_rows

# Newton steps in a round, and in the first. Fewer than _FEW channels are cheap, and get three times as many.
_STEPS, _FIRST_STEPS, _FEW = 2, 3, 64
# The most of these that leaves the matrix of a step positive definite is taken off it.
_SHIFTS = (0.9, 0.7, 0.0)
_RIDGE = 0.5
# An error in the gains does about this many times the harm of noise of its power, as the estimator fits it.
_HARM = 4.0
# Gains below these, against the median, are weak and dead.
_WEAK, _DEAD = 0.5, 0.1
# An antenna that follows its neighbours less than this, against the median, is weak too.
_UNRELATED = 0.5
# Phases are chained across gaps up to this wide, unless the rotations between neighbours have a mean above _ALIGNED.
_BRIDGED, _ALIGNED = 4, 0.7
# On a stated array, phases that are this many squared standard errors off are worth a fit.
_DEPARTS = 2.5


def shows(evidence: Evidence, corrections: Corrections) -> bool:
    capture = evidence.problem.capture
    if capture.on_lattice:
        return irregular(evidence) or scrambled(evidence)
    rows = evidence.unshrunk[evidence.uncrowded][:SAMPLE]
    model = _model(unit_rows(rows) * capture.antennas**0.5, capture) if len(rows) > 1 else None
    return isinstance(model, Covariances) and model.departure() > _DEPARTS


def refined(evidence: Evidence, corrections: Corrections) -> Step:
    frames, symbols, _ = evidence.residual.shape
    strength = ((abs2(evidence.unshrunk) * evidence.weights).mean(2) / evidence.noise[:, 0])[evidence.detected]
    if len(strength) < 2:
        return Step(corrections, evidence, 0.0)
    rows, matched = _channels(evidence, strength.argsort(descending=True)[:MOST_ROWS])
    before = torch.ones_like(rows[0]) if corrections.gains is None else corrections.gains
    # If all devices have one channel, its phases cannot be told from the antennas', and straightening them only crowds
    # the devices into one angle. Where amplitudes differ widely, those alone are corrected.
    amplitudes_alone = parallel(rows) and not before.imag.any()
    gains = with_amplitudes(before, before, evidence) if amplitudes_alone else None
    if gains is None and not (amplitudes_alone and corrections.gains is not None):
        gains = _from_channels(rows, matched, evidence, corrections.gains)
    if gains is None:
        return Step(corrections, evidence, 0.0)
    # A change that is smooth across the array leaves channels as sparse as they were.
    moved = abs2(gains[1:] * before[:-1] - gains[:-1] * before[1:]).mean() / 2
    return Step(replace(corrections, gains=gains), evidence, _HARM * float(moved * strength.sum()) / (frames * symbols))


def _channels(evidence: Evidence, best: Tensor) -> tuple[Tensor, Tensor]:
    """The ``best`` of the detected channels at the ADCs, of unit power, and their bare matched filters: [n, M] each."""
    # Undoing the pilots' overlap keeps the other devices, and with them the estimator's own prior, out of each row.
    gram = evidence.pilots.mH @ evidence.pilots
    filters = (1 + _RIDGE) * solve(
        gram + _RIDGE * torch.eye(len(gram[0]), dtype=gram.dtype, device=gram.device), evidence.pilots.mH
    )
    rows = evidence.rows + filters @ evidence.residual / evidence.weights
    # The bare filters are noisier, but no estimator has filled in their weak antennas.
    matched = filters @ evidence.observation
    rows, matched = (evidence.at_the_adc(each)[evidence.detected][best] for each in (rows, matched))
    scale = abs2(rows).mean(1, keepdim=True).clamp_min(1e-30).rsqrt()
    return rows * scale, matched * scale


def _from_channels(rows: Tensor, matched: Tensor, evidence: Evidence, before: Tensor | None) -> Tensor | None:
    """Better gains than those ``before``, or None if the fit finds none."""
    capture, effort = evidence.problem.capture, 3 if len(rows) < _FEW else 1
    if before is None:
        gains = _fitted(rows, matched, _start(matched, capture), capture, effort * _FIRST_STEPS)
    else:
        gains = _fitted(rows, matched, before, capture, effort * _STEPS)
    if not gains.isfinite().all():
        return None
    if (scaled := with_amplitudes(gains, torch.ones_like(gains) if before is None else before, evidence)) is not None:
        return scaled
    if not capture.on_lattice:
        return gains
    strong = abs2(gains) > _WEAK**2 * abs2(gains).median()
    if (gains[strong].angle().abs() > 1).float().mean() > 0.25:
        return gains
    if not strong.all():
        # A few antennas may have failed on an array that is otherwise perfect, where a fit would add its own noise.
        # Until they are stated, the estimator smears them over their neighbours.
        others = before is not None and irregular(evidence, strong)
        return gains if others or scrambled(evidence) else torch.where(strong, 1, gains)
    # Scatterers that all devices share leave a ripple over the array too.
    return gains if before is not None or _clears_angles(rows, gains, capture.array) else None


def described(gains: Tensor, array: tuple[int, int], numbers: Tensor | None = None) -> str:
    """In words, with each antenna under its own one of the ``numbers``."""
    alive = gains != 0
    # A phase that grows evenly along the array only rotates it, so it is no error.
    grid = FourierGrid(array, 16 if min(array) == 1 else 8)
    spectrum = grid.analyse(torch.sgn(gains))
    plane = grid.synthesise(spectrum * (spectrum.abs() == spectrum.abs().max()))
    phase = math.degrees(float((gains * plane.conj()).angle()[alive].square().mean().sqrt()))
    amplitude = float((20 * gains[alive].abs().log10()).std(correction=0))
    dead = " ".join(map(str, ((~alive).nonzero()[:, 0] if numbers is None else numbers[~alive].sort().values).tolist()))
    if dead and (gains[alive] == 1).all():
        return f"dead antennas ({dead})"
    errors = f"{amplitude:.1f} dB rms and " + ("random phases" if phase > 70 else f"{phase:.0f} degrees rms")
    return f"antenna gains that differ by {errors}" + (f", with dead antennas ({dead})" if dead else "")


def _clears_angles(rows: Tensor, gains: Tensor, array: tuple[int, int]) -> bool:
    """Whether dividing by ``gains`` raises Whittle's likelihood of ``rows``, as it does if it clears empty angles."""
    grid = FourierGrid(array)
    spectra = grid.spectrum(torch.stack((rows, rows / gains)) * grid.taper(rows.real))
    plain, divided = (spectra + 1e-12).log().mean((1, 2))
    # Each gain is fitted to len(rows) entries, so chance alone gives about the inverse of that.
    return bool(plain - divided - abs2(gains).log().mean() > 1.5 / len(rows))


def _model(rows: Tensor, capture: Capture) -> Windows | Covariances:
    if capture.geometry is not None and not capture.on_lattice:
        return Covariances(rows, capture.geometry)
    return Windows(rows, window_index(capture.array, rows.device))


def _start(rows: Tensor, capture: Capture) -> Tensor:
    """Amplitudes from the antennas' powers, and zero for an antenna that does not follow its neighbours.

    At 1 bit, that is all that shows a dead one.
    """
    phases = _chained_phases(rows.unflatten(1, capture.array)) if capture.on_lattice else torch.ones_like(rows[0])
    rows = rows * phases.conj()
    predicted, precision = _model(rows, capture).predicted()
    agreement = torch.linalg.vecdot(predicted * precision, rows, dim=0).abs()
    agreement /= ((abs2(predicted) * precision).sum(0) * (abs2(rows) * precision).sum(0)).sqrt().clamp_min(1e-30)
    typical = agreement.median()
    related = (agreement > _UNRELATED * typical) | (typical < 4 / len(rows) ** 0.5)
    return phases * abs2(rows).mean(0).sqrt() * related


def _chained_phases(panel: Tensor) -> Tensor:
    """Phases [M] from channels [n, rows, columns], or ones if those are about right."""
    links, aligned = {}, True
    for axis, stride in ((2, 1), (1, panel.shape[2])):
        length = panel.shape[axis]
        for lag in range(1, min(_BRIDGED, length - 1) + 1):
            rotations = panel.narrow(axis, lag, length - lag) * panel.narrow(axis, 0, length - lag).conj()
            if lag == 1:
                # h[m + 1] conj(h[m]) is the device's own rotation times the antennas', so the matrix has rank one.
                pattern = leading(rotations.flatten(1))
                own = torch.sgn(rotations.flatten(1) @ pattern.conj() * pattern.sum())
                aligned &= bool(pattern.sum().abs() > _ALIGNED * pattern.abs().sum())
            link = torch.zeros_like(panel[:1])
            link.narrow(axis, lag, length - lag).copy_(torch.tensordot(own.conj() ** lag, rotations, 1) / lag**2)
            links[lag * stride] = link.flatten().tolist()
    phases = [1 + 0j] * panel[0].numel()
    # Each antenna follows several before it, so that a dead one does not break the chain.
    for antenna in range(0 if aligned else len(phases)):
        total = sum(link[antenna] * phases[antenna - back] for back, link in links.items() if back <= antenna)
        phases[antenna] = total / abs(total) if total else 1
    return panel.new_tensor(phases)


def _fitted(rows: Tensor, matched: Tensor, gains: Tensor, capture: Capture, steps: int) -> Tensor:
    """Newton steps on d^H A d - sum log |d|^2 for d = 1 / ``gains``, with A as ``Windows`` has it.

    Dividing by the gain of a weak antenna would only raise its noise. Its neighbours' prediction stands in for it,
    and its gain is the regression of ``matched`` on that.
    """
    weak = abs2(gains) <= _WEAK**2 * abs2(gains).median()
    filled = torch.where(weak, 0, rows / gains)
    for count in range(steps):
        for _ in range((1 if count else 3) * bool(weak.any())):
            filled = torch.where(weak, _model(filled, capture).predicted()[0], filled)
        windows = _model(filled, capture)
        form = windows.form()
        slope = windows.count - form.sum(1)
        amplitude = torch.linalg.solve_ex(form + windows.count.diag(), slope).result.real
        phase = _best_phases(form, windows.count)
        step = torch.complex(amplitude.clamp(-0.5, 0.5), phase).exp()
        filled, gains = filled * step, gains / step
    energy = abs2(filled).sum(0).clamp_min(1e-30)
    regression = torch.linalg.vecdot(filled, matched, dim=0) / energy
    alive = abs2(regression) > (6 * abs2(matched).mean(0) / energy).maximum(_DEAD**2 * abs2(regression).median())
    gains = torch.where(weak, alive * regression / (regression / gains)[~weak].real.median(), gains)
    return gains / abs2(gains)[gains != 0].mean().sqrt()


def _best_phases(form: Tensor, count: Tensor) -> Tensor:
    """The angles of the d with the least d^H A d, by a step of inverse iteration from d = 1.

    Phases leave the noise's part of A as it is. The shift takes that out, or the step would be short.
    """
    for shift in _SHIFTS:
        root, failed = torch.linalg.cholesky_ex(form - shift * count.diag())
        if not failed:
            break
    return torch.cholesky_solve(count.to(form)[:, None], root)[:, 0].angle()
