"""Files of channel vectors."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import EstimationWarning, InputError, check_choice, check_integer
from unfolded_mm.io.iq import paired_names
from unfolded_mm.io.variables import Variable, open_variables
from unfolded_mm.simulation.bank import LEAST_VECTORS, ChannelBank
from unfolded_mm.simulation.channels import by_rows
from unfolded_mm.system.geometry import KEYS, read_geometry
from unfolded_mm.system.tensors import complex_tensor

# Vectors with NaN are dropped, as ray tracers give them where there is no path, unless they are more than this share.
_MOST_BROKEN = 0.5


def array_keys(variables: dict[str, Variable]) -> dict[str, np.ndarray | None]:
    """What a file holds of each key of a stated array."""
    leaves = {name.rsplit(".", 1)[-1]: variable for name, variable in variables.items() if 0 not in variable.shape}
    return {key: leaves[key].read() if key in leaves else None for key in KEYS}


@dataclass(frozen=True, kw_only=True)
class ChannelFile:
    """Where channel vectors are, and how to read them.

    Attributes:
        path: a .npy, .npz, .mat or HDF5 file.
        key: the variable, if the file holds several; or two that hold its parts, as ``re,im``.
        antenna_axis: the axis that runs over antennas. By default it is the shorter axis of a matrix.
        subcarrier_axis: for OFDM, the axis that runs over subcarriers. Without it each is a narrowband vector.
        array_rows: more than 1 for a planar array.
        array_order: ``rows`` if antenna m is row * columns + column, and ``columns`` if it is column * rows + row, as
            in Sionna and MATLAB.
        normalise: ``link`` gives each vector power 1 per antenna, which takes out its path loss. ``mean`` scales the
            set as a whole, and so keeps the differences between vectors as fading that the receiver does not know.
    """

    path: str | None = None
    key: str | None = None
    antenna_axis: int | None = None
    subcarrier_axis: int | None = None
    array_rows: int = 1
    array_order: str = "rows"
    normalise: str = "link"

    def load(self) -> dict[str, ChannelBank]:
        """The ``train``, ``validation`` and ``test`` vectors. A warning says what was read and what was dropped."""
        check_choice("channel_file.normalise", self.normalise, ("link", "mean"))
        check_integer("channel_file.array_rows", self.array_rows)
        check_choice("channel_file.array_order", self.array_order, ("rows", "columns"))
        if self.array_order == "columns" and self.array_rows == 1:
            raise InputError("channel_file.array_order is columns, which needs a panel: set channel_file.array_rows")
        with open_variables(str(self.path)) as variables:
            variable = self._choose(variables)
            name, values = variable.name, variable.read()
            array = array_keys(variables)
        if not np.iscomplexobj(values):
            raise InputError(
                f"{name} in {self.path} is real: save the channels as complex numbers, or name their two parts, "
                "as in channel_file.key=\"'re,im'\""
            )
        axes = self._axes(values.shape)
        values = np.moveaxis(values, axes, range(-len(axes), 0))
        values = values.reshape(-1, *values.shape[-len(axes) :])
        broken = ~np.isfinite(values).all(tuple(range(1, values.ndim)))
        if broken.mean() > _MOST_BROKEN:
            raise InputError(
                f"{name} in {self.path} has NaN or infinite values in {broken.sum()} of its {len(broken)} vectors: "
                "remove the antennas or subcarriers that hold them"
            )
        vectors = complex_tensor(f"{name} in {self.path}", values[~broken])
        vectors = self._in_row_order(vectors.to(torch.complex128))

        power = vectors.abs().square().mean(tuple(range(1, vectors.ndim)), keepdim=True)
        kept = power.flatten() > 0
        vectors, power = vectors[kept], power[kept]
        vectors = (vectors / (power if self.normalise == "link" else power.mean()).sqrt()).to(torch.complex64)
        # A repeated vector could land in both the training and the test set.
        _, first = np.unique(torch.view_as_real(vectors).flatten(1).numpy(), axis=0, return_index=True)
        vectors = vectors[torch.from_numpy(np.sort(first))]
        if len(vectors) < LEAST_VECTORS:
            raise InputError(
                f"{self.path} holds {len(vectors)} distinct non-zero channel vectors: give at least {LEAST_VECTORS}, "
                "or check channel_file.antenna_axis"
            )
        geometry, notes = read_geometry(vectors.shape[1], *array.values())
        if geometry is not None and self.array_rows > 1:
            raise InputError(f"{self.path} states its own array: leave channel_file.array_rows out")
        splits = ChannelBank(vectors, geometry).split()
        sizes = ", ".join(f"{len(bank.vectors)} for {split}" for split, bank in splits.items())
        shape = f"{vectors.shape[1]} antennas" + (f" and {vectors.shape[2]} subcarriers" if vectors.ndim == 3 else "")
        warnings.warn(
            f"{self.path}: {len(vectors)} channel vectors of {shape} ({sizes}), normalised by "
            f"{self.normalise}; dropped {int((~kept).sum())} all-zero and {int(kept.sum()) - len(vectors)} repeated"
            + f", and {broken.sum()} with NaN or infinite values" * bool(broken.any())
            + "".join(f"; {note}" for note in notes),
            EstimationWarning,
            stacklevel=2,
        )
        return splits

    def _choose(self, variables: dict[str, Variable]) -> Variable:
        names = [name for name, variable in variables.items() if sum(size > 1 for size in variable.shape) >= 2]
        names = [name for name in names if name.rsplit(".", 1)[-1] not in (*KEYS, "panel_gains")]
        if self.key is not None:
            keys = [key.strip() for key in self.key.split(",")]
            names = [name for key in keys for name in names if key in (name, name.rsplit(".", 1)[-1])]
        # A struct of two parts is listed with each of them.
        names = [name for name in names if name.rpartition(".")[0] not in names]
        named = self.key is not None and "," in self.key and len(names) == 2
        if parts := names if named else paired_names(names):
            return variables[parts[0]].joined(variables[parts[1]], ",".join(parts))
        if len(names) != 1:
            raise InputError(
                f"{self.path} has {len(names)} matrices that could be the channels, among "
                f"{', '.join(variables) or 'no numeric variables'}: name one with channel_file.key"
            )
        return variables[names[0]]

    def _in_row_order(self, vectors: Tensor) -> Tensor:
        columns, spare = divmod(vectors.shape[1], self.array_rows)
        if spare:
            raise InputError(
                f"channel_file.array_rows is {self.array_rows}: give a divisor of the {vectors.shape[1]} antennas"
            )
        return by_rows(vectors, (self.array_rows, columns)) if self.array_order == "columns" else vectors

    def _axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The antenna axis and, for OFDM, the subcarrier axis."""
        antenna = self._antenna_axis(shape) % len(shape)
        if self.subcarrier_axis is None:
            return (antenna,)
        check_integer("channel_file.subcarrier_axis", self.subcarrier_axis, -len(shape), len(shape) - 1)
        if self.subcarrier_axis % len(shape) == antenna:
            raise InputError("channel_file.subcarrier_axis is the antenna axis: set it and antenna_axis to two axes")
        return antenna, self.subcarrier_axis

    def _antenna_axis(self, shape: tuple[int, ...]) -> int:
        if self.antenna_axis is not None:
            check_integer("channel_file.antenna_axis", self.antenna_axis, -len(shape), len(shape) - 1)
            return self.antenna_axis
        sizes = [size for size in shape if size > 1]
        if len(sizes) != 2 or sizes[0] == sizes[1]:
            raise InputError(
                f"the channels in {self.path} have shape {list(shape)}, which does not show the antenna axis: "
                "set channel_file.antenna_axis"
            )
        return shape.index(min(sizes))
