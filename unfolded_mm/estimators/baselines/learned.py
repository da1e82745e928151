"""LISTA and LAMP in their row-sparse (MMV) forms. They use the public interface alone, so they are examples too.

Both work on Bussgang's linear model Z = A X + noise of variance 1, where A [T, N] has unit columns and row n of X is
device n's channel. They know that a silent device's row is zero, and nothing of the angles.
"""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.estimators.base import Estimate, Estimator
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import abs2, energies, identity


class _Learned(LazyModuleMixin, Estimator):
    """Each layer has a matrix B [N, T] and some positive scalars. The first capture, or a file, sets their sizes.

    Attributes:
        first_values: the scalars' names, and what they start at.
        corrections: T times the difference of each B from the decorrelator A^H (A A^H + I)^-1, as [layers, N, T, 2].
            The factor lets one learning rate serve the many entries and the few scalars.
    """

    first_values: dict[str, float]

    def __init__(self, layers: int = 12) -> None:
        super().__init__()
        check_integer("layers", layers)
        self.layers = layers
        self.corrections, self.log_values = nn.UninitializedParameter(), nn.UninitializedParameter()
        self.trained_pilots = nn.UninitializedBuffer(dtype=torch.complex64)  # type: ignore[call-arg]

    @torch.no_grad()
    def initialize_parameters(self, capture: Capture) -> None:
        if self.has_uninitialized_params():
            self.check_waveform(capture)
            pilots, logs = capture.framed_pilots[0], torch.tensor([*self.first_values.values()]).log()
            corrections = torch.zeros(self.layers, *pilots.shape, 2)
            for lazy, value in (
                (self.trained_pilots, pilots),
                (self.corrections, corrections),
                (self.log_values, logs.expand(self.layers, -1)),
            ):
                lazy.materialize(value.shape)
                lazy.copy_(value)

    def layer_values(self, capture: Capture) -> dict[str, Tensor]:
        return dict(zip(self.first_values, self.log_values.exp().T, strict=True))

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        problem = Problem.of(capture, pilots)
        return problem.estimate(*deque(self._states(problem), maxlen=1)[0])

    def trace(self, capture: Capture) -> Iterator[Estimate]:
        self.initialize_parameters(capture)
        problem = Problem.of(capture)
        return (problem.estimate(*state) for state in self._states(problem))

    def run(self, problem: Problem, Z: Tensor, A: Tensor, matrices: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """X [F, N, M] and the log ratios [F, N] after each layer."""
        raise NotImplementedError

    def _states(self, problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
        D, own = problem.capture.framed_pilots, self.trained_pilots
        if D.shape[1:] != own.shape or not (D - own).norm() <= 1e-4 * D.norm():
            raise InputError(
                f"{self.name}'s matrices belong to the {list(own.shape)} pilots of its training, and these differ: "
                "use one set throughout (scenario.pilots=FILE or zadoff_chu), and train with H, so that none is hidden"
            )
        Z, A = torch.complex(*problem.observation.unbind(1)), problem.pilots.matrix
        B = torch.linalg.solve(A @ A.mH + identity(A.shape[1], A), A).mH
        B = B / (B * A.mT).sum(2, keepdim=True).real.clamp_min(1e-12)  # so that B A has a diagonal of ones
        return self.run(problem, Z, A, B + torch.view_as_complex(self.corrections)[:, None].to(B) / A.shape[1])


class LISTA(_Learned):
    """Learned ISTA: U = X + step B (Z - A X), and then each row is shrunk to gain max(1 - threshold / |u|, 0) u.

    |u| is in units of an active row's expected length, and the step in units of T / N, at which it is a projection.
    """

    name = "lista"
    first_values = {"step": 1.5, "threshold": 0.1, "gain": 1.1, "slope": 10.0, "boundary": 0.4}  # noqa: RUF012

    def run(self, problem: Problem, Z: Tensor, A: Tensor, matrices: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        X, unit = torch.zeros_like(A.mH @ Z), (problem.snr[:, 0] * Z.shape[2]).sqrt()
        for B, (step, threshold, gain, slope, boundary) in zip(matrices, self.log_values.exp(), strict=True):
            U = X + (step * min(A.shape[1] / A.shape[2], 1) * B) @ (Z - A @ X)
            length = (energies(U)[..., None] + 1e-12).sqrt() / unit
            X = gain * (1 - threshold / length).relu() * U
            yield X, slope * (length[..., 0] / boundary).log()


class LAMP(_Learned):
    """Learned AMP: U = X + step B V with V = Z - A X + onsager b V, and a Bernoulli-Gaussian shrinkage of each row.

    The noise of U is ``noise`` times the power of V, and b is the shrinkage's divergence over T.
    """

    name = "lamp"
    first_values = {"step": 1.0, "onsager": 1.0, "noise": 1.0, "gain": 1.0, "slope": 0.2, "odds": 1.0}  # noqa: RUF012

    def run(self, problem: Problem, Z: Tensor, A: Tensor, matrices: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        X, V, power = torch.zeros_like(A.mH @ Z), Z, problem.snr[:, 0]
        for B, (step, onsager, noise, gain, slope, odds) in zip(matrices, self.log_values.exp(), strict=True):
            U, variance = X + (step * B) @ V, noise * abs2(V).mean((1, 2), keepdim=True) + 1e-12
            wiener = power / (power + variance)
            evidence = energies(U)[..., None] * wiener / variance - Z.shape[2] * (power / variance).log1p()
            llr = slope * evidence + odds.log() + problem.log_odds
            factor = gain * wiener * llr.sigmoid()
            X = factor * U
            V = Z - A @ X + onsager * factor.sum(1, keepdim=True) / A.shape[1] * V
            yield X, llr[..., 0]
