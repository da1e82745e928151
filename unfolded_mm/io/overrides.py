"""Which settings the user gave, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Given:
    """``layers`` hold the dotted keys of each preset and then of the command line. A later one overrides an earlier."""

    layers: Sequence[Mapping[str, Any]] = ()

    def rank(self, name: str) -> int:
        """The last layer that sets ``name`` or a key below it, counted from 1, or 0 if none does."""
        setting = (any(f"{key}.".startswith(f"{name}.") for key in layer) for layer in self.layers)
        return max((place for place, sets in enumerate(setting, start=1) if sets), default=0)

    def values(self, name: str) -> list[Any]:
        return [layer[name] for layer in self.layers if name in layer]
