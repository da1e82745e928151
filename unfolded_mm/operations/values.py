"""One layer's learned parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Values:
    """``values[name]`` is that parameter for each row, [F, 1, K, 1].

    Attributes:
        table: all of them, [names, F, 1, K, 1].
        places: each name's index in it.
    """

    table: Tensor
    places: Mapping[str, int]

    def __getitem__(self, name: str) -> Tensor:
        return self.table[self.places[name]]

    def __contains__(self, name: str) -> bool:
        return name in self.places
