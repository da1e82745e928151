"""Where the antennas are: their positions, polarisations and panels, and the lattice that they may form."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.system.tensors import real_tensor, vector

KEYS = ("antenna_positions", "antenna_polarisation", "antenna_panel")
# Neighbours this many wavelengths apart are in other units: surely, perhaps, and surely again.
_METRES, _DENSE, _MILLIMETRES = 0.12, 0.25, 15.0
# An antenna within this many wavelengths of its place is on the lattice.
_ON_LATTICE = 0.004


@dataclass(frozen=True, eq=False)
class Geometry:
    """A stated array.

    Attributes:
        positions: [M, 3], in wavelengths, with z up. They count within a panel.
        polarisation, panel: [M], numbered from 0 in the order of their sorted labels.
    """

    positions: np.ndarray
    polarisation: np.ndarray
    panel: np.ndarray

    @property
    def panels(self) -> int:
        return int(self.panel.max()) + 1

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """The ports of each panel and polarisation."""
        labels = self.panel * (self.polarisation.max() + 1) + self.polarisation
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def lattice(self) -> tuple[tuple[int, int], np.ndarray] | None:
        """If the antennas fill an even line or rectangle: its rows and columns, and the antenna at each place."""
        if len(self.groups) > 1:
            return None
        offsets, places = self.positions - self.positions[np.lexsort(self.positions.T)[0]], []
        for _ in range(2):  # the shortest step that is left, and what is left across it
            lengths = np.linalg.norm(offsets, axis=1)
            step = offsets[np.where(lengths > _METRES, lengths, np.inf).argmin()]
            along = offsets @ step / max(step @ step, _METRES**2)
            places.append(np.rint(along).astype(int))
            offsets = offsets - np.outer(along, step)
        columns, rows = (place - place.min() for place in places)
        shape, design = (int(rows.max()) + 1, int(columns.max()) + 1), np.stack((rows, columns, rows**0), 1)
        error = self.positions - design @ np.linalg.lstsq(design, self.positions)[0]
        index = rows * shape[1] + columns
        whole = shape[0] * shape[1] == len(index) == len(np.unique(index))
        return (shape, index.argsort()) if whole and np.abs(error).max() < _ON_LATTICE else None

    def reordered(self, order: np.ndarray | Tensor) -> "Geometry":
        """Of the antennas that ``order`` lists."""
        index = np.asarray(order)
        return Geometry(self.positions[index], self.polarisation[index], self.panel[index])

    def steering(self, directions: np.ndarray) -> np.ndarray:
        """exp(-j 2 pi position . direction), [..., M], for unit vectors [..., 3]."""
        return np.asarray(np.exp(-2j * np.pi * directions @ self.positions.T))


@lru_cache(maxsize=8)
def half_wavelength(array: tuple[int, int]) -> Geometry:
    """The array of a capture that states none: rows along y, one above the other."""
    row, column = np.divmod(np.arange(array[0] * array[1]), array[1])
    return Geometry(np.stack((0 * row, column, row), 1) / 2, 0 * row, 0 * row)


def directions(azimuth: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Unit vectors [..., 3] at ``azimuth`` in radians from x towards y, with ``height`` the sine of the elevation."""
    level = np.sqrt(1 - height**2)
    return np.stack(np.broadcast_arrays(level * np.cos(azimuth), level * np.sin(azimuth), height), -1)


def read_geometry(
    antennas: int, positions: Any, polarisation: Any, panel: Any
) -> tuple[Geometry | None, tuple[str, ...]]:
    """The array that a capture's keys state, if any, and notes."""
    if positions is None and polarisation is None and panel is None:
        return None, ()
    labels = _labels(KEYS[1], polarisation, antennas), _labels(KEYS[2], panel, antennas)
    if positions is None:
        geometry = Geometry(np.zeros((antennas, 3)), *labels)
        for ports in geometry.groups:
            geometry.positions[ports, 1] = np.arange(len(ports)) / 2
        return geometry, ("no antenna_positions given: each panel and polarisation is taken as a half-wavelength line",)
    values = real_tensor(KEYS[0], positions).numpy(force=True)
    if values.shape not in ((antennas, 3), (3, antennas)):
        raise InputError(
            f"antenna_positions has shape {list(values.shape)}: give x, y and z of each antenna, [{antennas}, 3]"
        )
    geometry = Geometry(np.array(values if values.shape == (antennas, 3) else values.T), *labels)
    return geometry, _checked_spacing(geometry)


def read_panel_gains(value: Any, geometry: Geometry | None, devices: int) -> Tensor | None:
    """[panels, N]."""
    if value is None:
        return None
    gains, panels = torch.atleast_2d(real_tensor("panel_gains", value)), 1 if geometry is None else geometry.panels
    if geometry is None or gains.shape not in ((panels, devices), (devices, panels)):
        raise InputError(
            f"panel_gains has shape {list(gains.shape)}: give antenna_panel, and a row of {devices} gains for each of "
            f"its {panels} labels"
        )
    if (gains < 0).any() or not gains.any():
        raise InputError("panel_gains is negative or all zero: give power gains in linear units, not in dB")
    return gains if gains.shape == (panels, devices) else gains.T


def _labels(name: str, value: Any, antennas: int) -> np.ndarray:
    if value is None:
        return np.zeros(antennas, int)
    labels = vector(name, real_tensor(name, value), antennas, f"one label per antenna ({antennas})").numpy(force=True)
    if (labels % 1).any():
        raise InputError(f"{name} holds values that are not whole: give each antenna an integer label")
    return np.unique(labels, return_inverse=True)[1]


def _checked_spacing(geometry: Geometry) -> tuple[str, ...]:
    places = [geometry.positions[ports] for ports in geometry.groups if len(ports) > 1]
    if not places:
        return ()
    gap = float(np.median(np.concatenate([KDTree(each).query(each, 2)[0][:, 1] for each in places])))
    found = f"antenna_positions has neighbours {gap:.3g} wavelengths apart"
    if not gap:
        raise InputError(f"{found}: give ports at one place different labels in antenna_polarisation or antenna_panel")
    if gap < _METRES:
        raise InputError(f"{found}, which looks like metres: divide the positions by the wavelength")
    if gap > _MILLIMETRES:
        raise InputError(f"{found}: divide the positions by the wavelength, or label distant sites in antenna_panel")
    return (f"{found}: if they are in metres, divide them by the wavelength",) if gap < _DENSE else ()
