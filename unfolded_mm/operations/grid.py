"""Angular grids: the paper's array response matrix U, for half-wavelength linear and planar arrays."""

import math
from abc import ABC, abstractmethod
from functools import reduce

import torch
from torch import Tensor
from torch.signal.windows import cosine

from unfolded_mm.errors import InputError, check_choice, check_number
from unfolded_mm.limits import check_bytes
from unfolded_mm.system.planes import abs2, identity, to_complex, to_planes


class Grid(ABC):
    """Maps between M antennas and G angles along the last axis.

    The maps use U / ||U||, so that no step size depends on the grid.

    Attributes:
        array: antennas along each axis of the array.
        shape: angles along each axis of the grid.
        norm: ||U||^2 for the paper's U, whose columns have unit length.
        unitary: whether U is square and orthonormal.
    """

    array: tuple[int, ...]
    shape: tuple[int, ...]
    norm: float
    unitary: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def synthesise(self, angular: Tensor) -> Tensor:
        """Complex [..., G] to [..., M]."""

    @abstractmethod
    def analyse(self, antenna: Tensor) -> Tensor:
        """The adjoint: complex [..., M] to [..., G]."""

    def taper(self, like: Tensor) -> Tensor:
        """A sine window over the array, of unit mean power, [M]."""
        windows = (cosine(size, dtype=like.dtype, device=like.device) * 2**0.5 for size in self.array)
        return reduce(torch.kron, windows)

    def overlap(self, basis: "Grid", like: Tensor) -> Tensor:
        """The share of the power in each direction of a unitary ``basis`` that each angle gets, [M, G]."""
        check_bytes(f"the exact step with {basis.size} antennas", 32 * basis.size * self.size, "use fewer antennas")
        return abs2(self.analyse(basis.synthesise(identity(basis.size, like))))

    def spectrum(self, antenna: Tensor) -> Tensor:
        """The power of complex [..., M] at each angle and its two neighbours together, [..., G]."""
        powers = abs2(self.analyse(antenna))
        return powers + powers.roll(1, -1) + powers.roll(-1, -1)

    def to_antennas(self, planes: Tensor) -> Tensor:
        return to_planes(self.synthesise(to_complex(planes)))

    def to_angles(self, planes: Tensor) -> Tensor:
        return to_planes(self.analyse(to_complex(planes)))


class FourierGrid(Grid):
    """Uniform in the sine of the angle: column i of U steers to sin(theta) = 2 i / G, wrapped into [-1, 1)."""

    def __init__(self, array: tuple[int, ...], oversampling: float = 1.0) -> None:
        self.array = tuple(size for size in array if size > 1) or (1,)
        self.shape = tuple(round(size * oversampling) for size in self.array)
        self.norm = self.size / math.prod(self.array)
        self.unitary = self.shape == self.array
        self._axes = tuple(range(-len(self.array), 0))

    def synthesise(self, angular: Tensor) -> Tensor:
        extended = torch.fft.fftn(angular.unflatten(-1, self.shape), dim=self._axes, norm="ortho")
        return extended[(..., *(slice(size) for size in self.array))].flatten(self._axes[0])

    def analyse(self, antenna: Tensor) -> Tensor:
        angular = torch.fft.ifftn(antenna.unflatten(-1, self.array), s=self.shape, dim=self._axes, norm="ortho")
        return angular.flatten(self._axes[0])


class MatrixGrid(Grid):
    """The columns of a ``matrix`` [M, G] whose largest singular value is 1. With none, the antennas themselves."""

    def __init__(self, antennas: int, matrix: Tensor | None = None, unitary: bool = True) -> None:
        self.array, self.shape = (antennas,), (antennas if matrix is None else matrix.shape[1],)
        self._matrix, self.unitary, self.norm = matrix, unitary, self.size / antennas

    def synthesise(self, angular: Tensor) -> Tensor:
        return angular if self._matrix is None else angular @ self._matrix.to(angular).T

    def analyse(self, antenna: Tensor) -> Tensor:
        return antenna if self._matrix is None else antenna @ self._matrix.to(antenna).conj()


class AngleGrid(MatrixGrid):
    """The paper's grid, uniform in the angle over [-90, 90] degrees. It is ill-conditioned."""

    def __init__(self, antennas: int, oversampling: float = 1.0) -> None:
        size = round(antennas * oversampling)
        # Building the matrix and taking its norm holds about six copies of it.
        check_bytes(f"grid=angle with {antennas} antennas", 6 * 16 * antennas * size, "use grid=dft")
        sines = torch.linspace(-math.pi / 2, math.pi / 2, size, dtype=torch.float64, device="cpu").sin()
        matrix = torch.exp(
            -1j * math.pi * torch.arange(antennas, dtype=sines.dtype, device=sines.device)[:, None] * sines
        )
        spectral = float(torch.linalg.matrix_norm(matrix, 2))
        super().__init__(antennas, matrix / spectral, unitary=False)
        self.norm = spectral**2 / antennas


def check_grid(kind: str, oversampling: float) -> None:
    check_choice("grid", kind, ("dft", "angle"))
    check_number("oversampling", oversampling, 1, 16)


def make_grid(array: tuple[int, int], kind: str = "dft", oversampling: float = 1.0) -> Grid:
    """The grid called ``kind`` for an ``array`` of (rows, columns)."""
    check_grid(kind, oversampling)
    if kind == "dft":
        return FourierGrid(array, oversampling)
    if min(array) > 1:
        raise InputError("grid is 'angle', which needs a linear array: use grid=dft for a planar one")
    return AngleGrid(max(array), oversampling)
