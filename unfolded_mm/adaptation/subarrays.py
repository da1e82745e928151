"""A model of channels that needs no angles: every small window of a perfect array sees the same covariance."""

import torch
from torch import Tensor

# Antennas in a window: along a linear array, and along each side of a planar one.
_LINEAR, _PLANAR = 16, 4
# Added to each covariance's diagonal, in units of its mean.
_LOADING = 1e-4


def window_index(array: tuple[int, int], device: torch.device) -> Tensor:
    """The antennas [W, L] of each of W overlapping windows. A window spans at most half of a side."""
    most = _LINEAR if min(array) == 1 else _PLANAR
    index = torch.arange(array[0] * array[1], device=device).view(array)
    for axis, size in enumerate(array):
        index = index.unfold(axis, min(most, (size + 1) // 2 + (size == 2)), 1)
    return index.flatten(2).flatten(0, 1)


class Windows:
    """Gaussian ``rows`` [n, M], each with the covariance C_n that its own windows ``index`` show.

    Their cost is sum_n sum_w h_nw^H C_n^-1 h_nw. It is small when each antenna can be predicted from its neighbours.

    Attributes:
        count: how many windows each antenna is in, [M].
    """

    def __init__(self, rows: Tensor, index: Tensor) -> None:
        self._rows, self._index = rows, index
        self.count = index.flatten().bincount().to(rows.real)
        self._windows = rows[:, index]
        covariance = self._windows.mT @ self._windows.conj()
        # Plane waves look the same from either end of the array.
        covariance = (covariance + covariance.flip(1, 2).conj()) / (2 * len(index))
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        diagonal += _LOADING * diagonal.real.mean(1, keepdim=True) + 1e-20
        self._inverse = torch.linalg.inv_ex(covariance).inverse

    def predicted(self) -> tuple[Tensor, Tensor]:
        """Each entry as its neighbours predict it, and the inverse of that prediction's variance, both [n, M]."""
        diagonal = self._inverse.diagonal(dim1=1, dim2=2).real
        precision = self._summed(diagonal[:, None].expand(-1, len(self._index), -1))
        return self._rows - self._summed(self._windows @ self._inverse.mT) / precision, precision / self.count

    def form(self) -> Tensor:
        """The matrix A [M, M] for which the mean cost of the rows times d [M] is d^H A d."""
        rows, index = self._rows, self._index
        blocks = rows.new_zeros(*index.shape, index.shape[1])
        lags = index[0] - index[0][:, None]
        for lag in lags[lags >= 0].unique().tolist():
            first, second = (lags == lag).nonzero().unbind(1)
            sums = (rows[:, : rows.shape[1] - lag].conj() * rows[:, lag:]).T @ self._inverse[:, first, second]
            blocks[:, first, second] = sums.gather(0, index[:, first]) / (len(rows) * (1 if lag else 2))
        upper = rows.new_zeros(rows.shape[1], rows.shape[1]).index_put_(
            (index[..., None], index[:, None]), blocks, True
        )
        return upper + upper.mH

    def _summed(self, values: Tensor) -> Tensor:
        """From [n, W, L] to [n, M]."""
        return values.new_zeros(self._rows.shape).index_add_(1, self._index.flatten(), values.flatten(1))
