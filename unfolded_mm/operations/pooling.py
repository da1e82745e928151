"""One decision per device. With OFDM a device has a row for each mode, and they are active or silent together."""

from dataclasses import dataclass

from torch import Tensor

# A row's angles count for as much as those of this many rows as strong as its device's strongest.
_OWN_ANGLES = 2.0

# Until a device's delays are known, any mode with this share of the first one's power may be its strongest.
_LIKELY = 0.15


@dataclass(frozen=True, eq=False)
class Pooling:
    """Sums over the rows of each device, given back to every one of them. Narrowband has nothing to sum.

    Attributes:
        modes: the rows of one device.
        weights: each row's nominal power over that of its device's strongest, [F, 1, K, 1].
    """

    modes: int = 1
    weights: Tensor | None = None

    @classmethod
    def of(cls, snr: Tensor, modes: int) -> "Pooling":
        return cls() if modes == 1 else cls(modes, snr / cls(modes).largest(snr))

    def total(self, values: Tensor) -> Tensor:
        """The sum of ``values`` [..., K, .]."""
        return values if self.modes == 1 else self._spread(self._by_device(values).sum(-2))

    def largest(self, values: Tensor) -> Tensor:
        return values if self.modes == 1 else self._spread(self._by_device(values).amax(-2))

    def evidence(self, values: Tensor) -> Tensor:
        """The weighted sum. Priors expect more of an active row than a faint mode holds, so that counts for less."""
        return values if self.weights is None else self.total(values * self.weights)

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean."""
        return values if self.weights is None else self.evidence(values) / self.total(self.weights)

    def shared_out(self, powers: Tensor) -> Tensor:
        """The sum of ``powers``, shared among the rows as their nominal power is."""
        return powers if self.weights is None else self.total(powers) * (self.weights / self.total(self.weights))

    def with_shared_angles(self, powers: Tensor) -> Tensor:
        """``powers`` [F, 1, K, G], each drawn towards the profile over the angles that its device has as a whole."""
        if self.weights is None:
            return powers
        size, count = powers.mean(-1, keepdim=True) + 1e-12, self.total(self.weights)
        # Rows of one nominal power are independent subcarriers. Others depend on the device's delays, so are measured.
        size = (size / self.total(size)).lerp(self.weights / count, count / self.modes)
        return powers.lerp(self.total(powers) * size, count / (count + _OWN_ANGLES))

    def _by_device(self, values: Tensor) -> Tensor:
        return values.unflatten(-2, (-1, self.modes))

    def _spread(self, values: Tensor) -> Tensor:
        return values.repeat_interleave(self.modes, dim=-2)


NARROWBAND = Pooling()


def likely_snr(snr: Tensor, modes: int) -> Tensor:
    """The nominal ``snr`` of each row, evened out over the modes in which a late device may have its power."""
    pooling = Pooling.of(snr, modes)
    if pooling.weights is None:
        return snr
    likely = pooling.weights / (pooling.weights + _LIKELY)
    return pooling.total(snr) * likely / pooling.total(likely)
