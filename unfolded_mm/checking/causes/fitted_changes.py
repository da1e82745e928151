"""Changes to D or R whose values have to be found in the data, such as a phase on each symbol."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.checking.causes.changes import Change, by_symbol, changed
from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.regression import Design, used_subcarriers
from unfolded_mm.system.band import Band, comb_of
from unfolded_mm.system.planes import abs2

_SWEEPS, _LISTED, _ANTENNAS = 3, 14, 16
# A step in phase counts from this many radians and deviations on, and one this near a right angle is taken to be one.
_LEAST_STEP, _DEVIATIONS, _NEAR = 0.3, 7.0, 0.25


def fitted_changes(seen: Examination) -> Iterator[Change]:
    capture, band = seen.capture, seen.capture.band
    if capture.pilot_length > 1:
        yield _phase_by_symbol(seen)
    if band is None:
        yield from _without_neighbours(seen)
    if capture.pilot_length > 1 and band is not None:
        yield from _delay_by_symbol(seen, band)
    if band is not None and not band.independent and len(band.bins) > 4:
        yield from _phase_by_subcarrier(seen, band)


def _phase_by_symbol(seen: Examination) -> Change:
    capture = seen.capture
    flat = seen.design.samples.new_ones(1, seen.design.rows // capture.pilot_length)
    phases = _aligned(seen.design, flat)[0]
    degrees = ", ".join(f"{angle:.0f}" for angle in phases.angle().rad2deg()[:_LISTED].round().add(0).tolist())
    fault = (
        f"R has a phase on each symbol that D lacks ({degrees}{', ...' * (len(phases) > _LISTED)} degrees): multiply D "
        "by those. If they are NR's phase term, state phase_compensation, carrier_frequency and cyclic_prefix"
    )
    pilots = capture.D * (phases if capture.band is None else phases[:, None])
    return Change(changed(seen.frames, D=pilots), fault, None, len(phases))


def _without_neighbours(seen: Examination) -> Iterator[Change]:
    """Narrowband symbols that are sampled off their centres, or that a long channel spreads, leak into the next."""
    design, samples, fitted = seen.design, seen.frames.samples.clone(), 0
    for frame, fit in enumerate(seen.fits):
        if 0 < 3 * len(fit.devices) <= design.capacity:
            own = design.columns[frame][:, fit.devices]
            columns = torch.cat((own, own.roll(1, 0), own.roll(-1, 0)), dim=1)
            leaks = (torch.linalg.pinv(columns, rtol=1e-3) @ samples[frame])[own.shape[1] :]
            samples[frame] -= columns[:, own.shape[1] :] @ leaks
            fitted = max(fitted, len(leaks))
    if fitted and (share := float(abs2(seen.frames.samples - samples).sum() / abs2(seen.frames.samples).sum())):
        fault = (
            f"each symbol in R leaks into its neighbours, at {10 * math.log10(share):.0f} dB of the signal "
            "(intersymbol interference), and H_hat is the main tap alone: sample at the symbols' centres, or equalise"
        )
        yield Change(replace(seen.frames, samples=samples), fault, None, round(fitted * len(samples) * seen.directions))


def _delay_by_symbol(seen: Examination, band: Band) -> Iterator[Change]:
    capture = seen.capture
    samples = torch.arange(-(band.size // 4), band.size // 4 + 1, device=capture.R.device)
    responses = band.response(samples / (band.size * band.spacing)).to(capture.R)
    phases, chosen = _aligned(seen.design, responses[:, used_subcarriers(band)])
    delays = samples[chosen] - samples[chosen[0]]
    if delays.any():
        first = int(delays.diff().abs().argmax()) + 1
        step = int(delays[first] - delays[first - 1])
        fault = (
            f"R's pilot symbols from number {first} on (counting from 0) are cut about {abs(step)} samples too "
            f"{'early, as if that one had a longer' if step > 0 else 'late, as if that one had a shorter'} prefix: "
            "give a stream, with the cyclic_prefix of each symbol"
        )
        pilots = capture.D * (phases[:, None] * responses[chosen] * responses[chosen[0]].conj())
        yield Change(changed(seen.frames, D=pilots), fault, None, 2 * len(phases))


def _aligned(design: Design, responses: Tensor) -> tuple[Tensor, Tensor]:
    """Each symbol's phase against the first, and the one of the ``responses`` [., P'] that it has beside the others.

    A symbol is compared with what the matched filters of the others predict for it, the strong ones most of all.
    """
    samples, columns = (
        part.unflatten(1, (-1, responses.shape[1])).unbind(1) for part in (design.samples, design.columns)
    )
    phases, chosen = responses.new_zeros(len(samples)), [len(responses) // 2] * len(samples)

    def matched(symbol: int) -> Tensor:
        return columns[symbol].mH @ (samples[symbol] * (phases[symbol] * responses[chosen[symbol]]).conj()[:, None])

    phases[0] = 1
    total = matched(0)
    for count in range(1, _SWEEPS * len(samples)):
        total -= matched(symbol := count % len(samples))
        power = abs2(total).mean(2, keepdim=True)
        predicted = columns[symbol] @ (total * (power / power.mean(1, keepdim=True).clamp_min(1e-30)).square())
        agreement = responses.conj() @ (predicted.conj() * samples[symbol]).sum((0, 2))
        chosen[symbol] = int(agreement.abs().argmax())
        phases[symbol] = torch.exp(1j * agreement[chosen[symbol]].angle())
        total += matched(symbol)
    return phases * phases[0].conj(), torch.tensor(chosen, device=phases.device)


def _phase_by_subcarrier(seen: Examination, band: Band) -> Iterator[Change]:
    """A channel changes smoothly across the band, so a step that all devices share is none of theirs."""
    capture = seen.capture
    bins, order = (band.frequencies / band.spacing).to(capture.R.device).sort()
    lag = max(comb_of(band, capture.framed_pilots[:1]), 1)
    subcarriers = band.to_subcarriers(by_symbol(seen.frames)[..., :_ANTENNAS], 2)
    steps = subcarriers.new_zeros(max(len(bins) - lag, 0))
    for received, pilots, fit in zip(
        subcarriers, capture.framed_pilots.expand(capture.frames, -1, -1, -1), seen.fits, strict=True
    ):
        matched = torch.einsum("ktp,tpm->kpm", pilots[fit.devices].conj(), received)[:, order]
        rotations = torch.linalg.vecdot(matched[:, :-lag], matched[:, lag:])
        steps += (rotations * torch.sgn(rotations.sum(1, keepdim=True)).conj()).sum(0)
    if len(steps) < lag or not steps.any():
        return
    # On a comb, a step shows in as many neighbouring pairs.
    angles = steps.unfold(0, lag, 1).sum(1).angle()
    peaks = angles.abs() == torch.nn.functional.max_pool1d(angles.abs()[None], 2 * lag - 1, 1, lag - 1)[0]
    least = min(max(_LEAST_STEP, _DEVIATIONS * float(angles.abs().median())), float(angles.abs().max()))
    phases, words = torch.zeros_like(bins), []
    for place in (peaks & (angles.abs() >= least)).nonzero()[:_LISTED, 0].tolist():
        angle, right = float(angles[place]), round(float(angles[place]) / (math.pi / 2)) * math.pi / 2
        angle = right if right and abs(angle - right) < _NEAR else angle
        phases[order[place + lag :]] += angle
        words.append(f"{math.degrees(angle):.0f} degrees from subcarrier {float(bins[place + lag]):g} up")
    fault = "R has a phase on part of the band that D lacks, as Wi-Fi's tone rotation gives: rotate D by "
    fault += ", and a further ".join(words)
    pilots = capture.D * torch.exp(1j * phases).to(capture.D)
    yield Change(changed(seen.frames, D=pilots), fault, int(angles.abs().argmax()) + lag, 2 * len(words))
