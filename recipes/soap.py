"""An optimiser for networks so small that a preconditioner for each weight matrix costs nothing."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

_MOMENTUM, _MEMORY, _REFRESH, _WARMUP, _CLIP = 0.9, 0.99, 10, 50, 0.5


class Soap:
    """Adam in the eigenbases of E[G G^T] and E[G^T G], for the gradient G of one matrix (Vyas et al., 2024)."""

    def __init__(self, parameter: nn.Parameter) -> None:
        self.weight = torch.atleast_2d(parameter.data)
        self.bases = [torch.eye(size) for size in self.weight.shape]
        self.scatters = [1e-12 * basis for basis in self.bases]
        self.mean, self.square, self.steps = torch.zeros_like(self.weight), torch.zeros_like(self.weight), 0

    def step(self, gradient: Tensor, rate: float) -> None:
        gradient, self.steps = gradient.view_as(self.weight), self.steps + 1
        for scatter, side in zip(self.scatters, (gradient, gradient.T), strict=True):
            scatter.lerp_(side @ side.T, 1 - _MEMORY)
        if self.steps % _REFRESH == 0:
            old, self.bases = self.bases, [torch.linalg.eigh(each.double())[1].float() for each in self.scatters]
            self.square = (self.bases[0].T @ old[0]).square() @ self.square @ (old[1].T @ self.bases[1]).square()
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.square.lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
        scale = (self.square / (1 - _MEMORY**self.steps)).sqrt() + 1e-8
        self.weight -= rate * left @ (left.T @ self.mean @ right / scale) @ right.T


def descend(
    rates: Sequence[tuple[nn.Module, float]], loss: Callable[[], Tensor], steps: int, report: Callable[[], object]
) -> None:
    """Train each module at its rate, with a short warm-up and a cosine decay. A step that is not finite is skipped."""
    optimisers = [(each, Soap(each), rate) for module, rate in rates for each in module.parameters()]
    parameters = [each for each, _, _ in optimisers]
    for step in range(steps):
        share = min((step + 1) / _WARMUP, 1) * (1 + math.cos(math.pi * step / steps)) / 2
        for each in parameters:
            each.grad = None
        if (value := loss()).requires_grad:
            value.backward()
        if nn.utils.clip_grad_norm_(parameters, _CLIP).isfinite():
            for each, optimiser, rate in optimisers:
                if each.grad is not None:
                    optimiser.step(each.grad, rate * share)
        report()
