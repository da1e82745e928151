"""The grid of ``angular_gamp`` on a stated array: steering vectors, made a tight frame as an oversampled DFT is."""

import torch
from torch import Tensor

from unfolded_mm.operations.dictionary import subarrays
from unfolded_mm.operations.grid import MatrixGrid
from unfolded_mm.system.geometry import Geometry
from unfolded_mm.system.planes import abs2

# Every direction has this coherence with some vector. Finer frames converge more slowly, and gain nothing.
_COHERENCE = 0.6
# Vectors for directions this much less likely than the likeliest are left out, and directions that they miss filled in.
_RARE, _MISSED = 0.03, 0.05


class AngularFrame(MatrixGrid):
    """Each polarisation of each panel has vectors of its own.

    Attributes:
        distance: between two of them, [G, G], in steps of a DFT grid. Panels are infinitely far apart.
    """

    def __init__(self, geometry: Geometry) -> None:
        columns, distances = [], []
        for part in subarrays(geometry, _COHERENCE):
            likely, places = part.weights > _RARE * part.weights.max(), []
            for ports, steering in zip(part.ports, part.steering, strict=True):
                frame = _tight(steering[likely].T / len(ports) ** 0.5)
                columns.append(frame.new_zeros(len(geometry.panel), frame.shape[1]).index_put_((ports,), frame))
                places.append(torch.arange(frame.shape[1], device="cpu").clamp_max(int(likely.sum()) - 1))
            vectors, index = part.steering[0][likely], torch.cat(places)
            likeness = abs2(vectors @ vectors.mH)[index][:, index] / vectors.shape[1] ** 2
            distances.append(0.5 - likeness.clamp(1e-6, 1).log() / 2)
        super().__init__(len(geometry.panel), torch.cat(columns, dim=1), unitary=False)
        distance = torch.block_diag(*distances)
        self.distance = distance.where(distance > 0, torch.inf).fill_diagonal_(0)


def _tight(vectors: Tensor) -> Tensor:
    """The nearest matrix with orthonormal rows."""
    values, basis = torch.linalg.eigh(vectors @ vectors.mH)
    left, _, right = torch.linalg.svd(torch.cat((vectors, basis[:, values < _MISSED]), dim=1), full_matrices=False)
    return left @ right
