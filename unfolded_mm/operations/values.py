"""One layer's learned parameters."""

from collections.abc import Mapping

from torch import Tensor

# Each parameter by its name, for each row: [F, 1, K, 1].
Values = Mapping[str, Tensor]
