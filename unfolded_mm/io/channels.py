"""Files of channel vectors."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat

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
        path: a .npy, .npz, .mat or HDF5 file. It may have a numbered group for each link, as quadriga-lib's has.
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
            (name, values), array = self._read(variables), array_keys(variables)
        if not np.iscomplexobj(values):
            raise InputError(
                f"{name} in {self.path} is real: save the channels as complex numbers, or name their two parts, "
                "as in channel_file.key=\"'re,im'\""
            )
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

    def _read(self, variables: dict[str, Variable]) -> tuple[str, np.ndarray]:
        """The name of the channels, and their vectors [links, M] or [links, M, P]."""
        keys = [] if self.key is None else [key.strip() for key in self.key.split(",")]
        # quadriga-lib, whose files have ChannelDims, keeps each link's paths, as [paths, transmit, receive antennas].
        by_paths = not keys and "ChannelDims" in variables
        name, links = self._choose(variables, ["coeff_re", "coeff_im"] if by_paths else keys)
        vectors = []
        for link in links:
            values = link.read().sum(0).T if by_paths else link.read()
            axes = self._axes(values.shape, max if by_paths else min)
            values = np.moveaxis(values, axes, range(-len(axes), 0))
            vectors.append(values.reshape(-1, *values.shape[-len(axes) :]))
        if len({each.shape[1:] for each in vectors}) > 1 or (by_paths and len(axes) > 1):
            raise InputError(f"the links in {self.path} differ in size, or lack subcarriers: check the axes")
        return name, np.concatenate(vectors)

    def _choose(self, variables: dict[str, Variable], keys: list[str]) -> tuple[str, list[Variable]]:
        """One variable, or those of one name in groups that differ by a number alone, with a * for it."""
        alike: dict[str, list[Variable]] = {}
        for name, variable in variables.items():
            group, dot, leaf = name.rpartition(".")
            label = name if name in keys else re.sub(r"\d+", "*", group) + dot + leaf
            # A struct of two parts is listed with each of them.
            unrelated = leaf in (*KEYS, "panel_gains") or group in variables
            if leaf in keys or name in keys or not (keys or unrelated):
                alike.setdefault(label, []).append(variable)
        names = [name for name, each in alike.items() if sum(size > 1 for size in (len(each), *each[0].shape)) >= 2]
        named = [name for key in keys for name in names if key in (name, name.rpartition(".")[2])]
        if parts := named if len(keys) == len(named) == 2 else paired_names(names):
            name = ",".join(parts)
            return name, list(map(Variable.joined, alike[parts[0]], alike[parts[1]], repeat(name)))
        if len(names) != 1:
            raise InputError(
                f"{self.path} has {len(names)} matrices that could be the channels, among "
                f"{', '.join(list(variables)[:30]) or 'no numeric variables'}: name one with channel_file.key"
            )
        return names[0], alike[names[0]]

    def _in_row_order(self, vectors: Tensor) -> Tensor:
        columns, spare = divmod(vectors.shape[1], self.array_rows)
        if spare:
            raise InputError(
                f"channel_file.array_rows is {self.array_rows}: give a divisor of the {vectors.shape[1]} antennas"
            )
        return by_rows(vectors, (self.array_rows, columns)) if self.array_order == "columns" else vectors

    def _axes(self, shape: tuple[int, ...], pick: Callable[[list[int]], int]) -> tuple[int, ...]:
        """The antenna axis, which by default is the one of two whose size is ``pick``ed, and any subcarrier axis."""
        antenna, sizes = self.antenna_axis, [size for size in shape if size > 1]
        if antenna is None:
            if not 0 < len(sizes) == len(set(sizes)) <= 2:
                raise InputError(
                    f"the channels in {self.path} have shape {list(shape)}, which does not show the antenna axis: "
                    "set channel_file.antenna_axis"
                )
            antenna = shape.index(pick(sizes))
        check_integer("channel_file.antenna_axis", antenna, -len(shape), len(shape) - 1)
        if self.subcarrier_axis is None:
            return (antenna,)
        check_integer("channel_file.subcarrier_axis", self.subcarrier_axis, -len(shape), len(shape) - 1)
        if (self.subcarrier_axis - antenna) % len(shape) == 0:
            raise InputError("channel_file.subcarrier_axis is the antenna axis: set it and antenna_axis to two axes")
        return antenna, self.subcarrier_axis
