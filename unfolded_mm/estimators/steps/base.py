"""What a stack asks of its step."""

from abc import ABC, abstractmethod

from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.operations.values import Values
from unfolded_mm.system.operator import Operator


class Step(ABC):
    """The data's part of each layer, for one run. It may remember what earlier layers did.

    Attributes:
        operator: the pilots of the devices still in play.
        first_llr: log ratios [F, 1, K, 1], if the devices have been judged before any layer.
    """

    operator: Operator
    first_llr: Tensor | None = None

    def start(self) -> Tensor | None:
        """The x that the first layer starts from, if that is not zero."""
        return None

    def prepare(self, layer: int, alive: Tensor) -> None:  # noqa: B027
        """Get ready for the next ``layer``, in which the rows ``alive`` [F, 1, K, 1] are in play."""

    @abstractmethod
    def descent(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The way from ``y`` to u, [F, 2, K, G], and its noise if that is not 1."""

    def feed_back(self, x: Tensor, shrinkage: Shrinkage, length: Tensor, values: Values) -> None:  # noqa: B027
        """Note the ``x`` that the prior made of a step of that ``length``, [F, 1, K, 1]."""

    def row_noise(self) -> Tensor | float:
        """The noise in each row's last u, per antenna, [F, 1, K or 1, 1]."""
        return 1.0

    def restrict(self, devices: Tensor) -> None:
        """Keep the rows ``devices`` [F, K'] alone."""
        self.operator = self.operator.restrict(devices)
