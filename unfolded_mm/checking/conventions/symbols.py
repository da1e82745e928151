"""A phase, or with OFDM a delay, that R has on each symbol and D lacks."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_mm.checking.causes.phrases import some
from unfolded_mm.checking.change import Change
from unfolded_mm.checking.refit import Refit
from unfolded_mm.checking.regression import used_subcarriers
from unfolded_mm.system.planes import abs2

_SWEEPS = 3


def changes(refit: Refit) -> Iterator[Change]:
    capture, band = refit.capture, refit.capture.band
    phases = _aligned(refit, refit.samples.new_ones(1, refit.flat.pilot_length // capture.pilot_length))[0].to(
        capture.D
    )
    fault = (
        f"R has a phase on each symbol that D lacks ({some(phases.angle().rad2deg().round().int().tolist())} degrees): "
        "multiply D by those. If they are NR's phase term, state phase_compensation, carrier_frequency and "
        "cyclic_prefix"
    )
    yield Change(capture.updated(D=capture.D * (phases if band is None else phases[:, None])), fault, len(phases))
    if band is None:
        return
    samples = torch.arange(-(band.size // 4), band.size // 4 + 1, device=capture.R.device)
    responses = band.response(samples / (band.size * band.spacing))
    phases, chosen = _aligned(refit, responses[:, used_subcarriers(band)])
    if (steps := chosen.diff()).any():
        step = steps[first := steps.abs().argmax()]
        fault = (
            f"R's pilot symbols from number {first + 1} on (counting from 0) are cut about {abs(step)} samples too "
            f"{'early, as if that one had a longer' if step > 0 else 'late, as if that one had a shorter'} prefix: "
            "give a stream, with the cyclic_prefix of each symbol"
        )
        turns = phases[:, None] * responses[chosen] * responses[chosen[0]].conj()
        yield Change(capture.updated(D=capture.D * turns.to(capture.D)), fault, 2 * len(phases))


def _aligned(refit: Refit, responses: Tensor) -> tuple[Tensor, Tensor]:
    """Each symbol's phase against the first, and the one of the ``responses`` [., P'] that it has beside the others.

    A symbol is compared with what the matched filters of the others predict for it, the strong ones most of all.
    """
    samples, pilots = (part.split(responses.shape[1], 1) for part in (refit.samples, refit.pilots.mT))
    phases, chosen = responses.new_zeros(len(samples)), [len(responses) // 2] * len(samples)

    def matched(symbol: int) -> Tensor:
        return pilots[symbol].mH @ (samples[symbol] * (phases[symbol] * responses[chosen[symbol]]).conj()[:, None])

    phases[0] = 1
    total = matched(0)
    for count in range(1, _SWEEPS * len(samples)):
        total -= matched(symbol := count % len(samples))
        power = abs2(total).mean(2, keepdim=True)
        predicted = pilots[symbol] @ (total * (power / power.mean(1, keepdim=True).clamp_min(1e-30)).square())
        agreement = responses.conj() @ (predicted.conj() * samples[symbol]).sum((0, 2))
        chosen[symbol] = int(agreement.abs().argmax())
        phases[symbol] = torch.exp(1j * agreement[chosen[symbol]].angle())
        total += matched(symbol)
    return phases * phases[0].conj(), torch.tensor(chosen, device=phases.device)
