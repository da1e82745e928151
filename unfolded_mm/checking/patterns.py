"""Whether an OFDM residual follows the estimated signal, as it does if D or R is slightly misread. Noise would not."""

from torch import Tensor

from unfolded_mm.system.band import Band
from unfolded_mm.system.planes import abs2

# In standard deviations, for the largest of up to some thousand correlations.
_STANDS_OUT = 5.5


def patterned(signal: Tensor, residual: Tensor, band: Band) -> bool:
    """For complex samples [F, T S, M]."""
    signal, residual = (part.unflatten(1, (-1, band.size)) for part in (signal, residual))
    noise = abs2(residual).mean()

    def stands_out(products: Tensor, energy: Tensor) -> bool:
        return bool((2 * abs2(products) > _STANDS_OUT**2 * noise * energy).any())

    # An image comes from I and Q that are apart, and leakage into the next subcarrier from a shift of the band.
    image, energy = signal.conj().roll(1, 2) - signal.conj().roll(-1, 2), abs2(signal).sum()
    if stands_out((image.conj() * residual).sum(), 2 * energy):
        return True
    frequencies, order = band.frequencies.to(signal.device).sort()
    signal, residual = (band.to_subcarriers(part, 2)[:, :, order] for part in (signal, residual))
    if stands_out(((signal.roll(1, 2) - signal.roll(-1, 2)).conj() * residual).sum(), 2 * energy):
        return True
    # A phase by symbol, a delay by symbol, and a phase by subcarrier. Shrinkage shows in the real part alone.
    phases, powers = (signal.conj() * residual).imag.sum((0, 3)) + 0j, abs2(signal).sum((0, 3))
    slope = ((frequencies - frequencies.mean()) / band.spacing).to(powers)
    return (
        stands_out(phases.sum(1), powers.sum(1))
        or stands_out((phases * slope).sum(1), powers @ slope.square())
        or stands_out(phases.sum(0).diff(), powers.sum(0).unfold(0, min(2, len(slope)), 1).sum(1))
    )
