"""Linear layers that follow their input, and leave torch's global generator alone."""

import torch
from torch import Tensor, nn


class Linear(nn.Linear):
    """Takes precision and device from its input, as every estimator does, so that no ``.to`` is needed."""

    def __init__(self, inputs: int, outputs: int, generator: torch.Generator, bias: bool = True) -> None:
        super().__init__(inputs, outputs, bias)
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(inputs**-0.5), inputs**-0.5, generator)

    def reset_parameters(self) -> None:
        """The constructor draws them, from its own generator."""

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight.to(input), self.bias.to(input))


class Pointwise(Linear):
    """The same at every angle of [rows, features, G]. It has no bias but one for each row, [rows, outputs]."""

    def __init__(self, inputs: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__(inputs, outputs, generator, bias=False)

    def forward(self, input: Tensor, bias: Tensor | None = None) -> Tensor:
        weight = self.weight.to(input).expand(len(input), -1, -1)
        return torch.bmm(weight, input) if bias is None else torch.baddbmm(bias[..., None], weight, input)
