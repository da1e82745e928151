"""An array that is not as stated. The fit stays good, but the detected channels lose their angles."""

import torch
from torch import Tensor

from unfolded_mm.checking.chance import SIGMAS
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, unit_rows

_CHANNELS = 128
# Another reading of the gains must raise Whittle's likelihood by so many nats per entry.
_BETTER = 0.15
# Pairs of antennas differ clearly in likeness from this deviation on. Their places must explain this share of it.
_CONTRAST, _EXPLAINED = 0.1, 0.15


def misread_gains(capture: Capture, result: Estimate) -> str | None:
    """Whether the detected channels are far sparser in angle under another reading of the stated gains."""
    if capture.antenna_gains is None or not capture.on_lattice or not len(rows := _channels(capture, result)[0]):
        return None
    gains = capture.antenna_gains.where(capture.antenna_gains != 0, 1)
    readings = {
        "": gains,
        "their conjugate: conjugate them": gains.conj(),
        "their inverse, as a calibration's corrections are: give 1 / antenna_gains": 1 / gains,
        "the conjugate of their inverse: give 1 / conj(antenna_gains)": 1 / gains.conj(),
    }
    grid, factors = FourierGrid(capture.array), torch.stack(list(readings.values()))
    spectra = grid.spectrum(rows / factors[:, None] * grid.taper(rows.real))
    costs = (spectra + 1e-9).log().mean((1, 2)) + abs2(factors).log().mean(1)
    if not costs[0] - costs.min() > _BETTER + SIGMAS / rows.numel() ** 0.5:
        return None
    return f"antenna_gains should multiply each antenna's signal, but the channels fit {list(readings)[costs.argmin()]}"


def misread_positions(capture: Capture, result: Estimate) -> str | None:
    """How alike two antennas fade depends on how far apart they are, unless the ports are in another order.

    Likeness is measured on two halves of the devices, so that the product of the two holds no noise.
    """
    if (geometry := capture.geometry) is None:
        return None
    rows, devices = _channels(capture, result)
    halves = [rows[devices % 2 == half] for half in range(2)]
    if min(map(len, halves)) < SIGMAS:
        return None
    first, second = torch.triu_indices(capture.antennas, capture.antennas, 1, device="cpu")
    places, labels = torch.from_numpy(geometry.positions), torch.from_numpy(geometry.polarisation + 2j * geometry.panel)
    apart, unlike = places[first] - places[second], labels[first] - labels[second]
    # Pairs are classed by their distances across and up, in half wavelengths, and by their labels.
    keys = torch.stack((2 * apart[:, :2].norm(dim=1), 2 * apart[:, 2], unlike.real.sign(), unlike.imag.sign()), dim=1)
    classes = keys.abs().round().unique(dim=0, return_inverse=True)[1]
    one, other = (_likeness(half).cpu()[first, second] for half in halves)
    shared, explained = (one * other).mean(), (classes.bincount(one) / classes.bincount())[classes] @ other / len(one)
    if (
        not shared > _CONTRAST**2 + SIGMAS * one.std() * other.std() / len(one) ** 0.5
        or explained > _EXPLAINED * shared
    ):
        return None
    return (
        "antenna_positions does not fit the channels, as antennas that fade alike are not near each other: list the "
        "positions in the order of the rows of R, and check that a port table is not applied the wrong way round"
    )


def _channels(capture: Capture, result: Estimate) -> tuple[Tensor, Tensor]:
    """Detected ones [n, M] of unit length, and their devices. With OFDM they are those of the middle subcarrier."""
    frames, devices = result.active.nonzero()[:_CHANNELS].unbind(1)
    rows = result.channels[frames, :, devices].to(capture.R)
    rows = rows if (lags := capture.lags) is None else rows * lags.mH
    return unit_rows(rows if capture.band is None else rows[..., rows.shape[2] // 2]), devices


def _likeness(rows: Tensor) -> Tensor:
    """The correlation of two antennas' powers plus the square of their channels', less each one's mean, [M, M]."""
    channels, powers = unit_rows(rows.T), unit_rows((abs2(rows) - abs2(rows).mean(0)).T + 0j)
    likeness = (abs2(channels @ channels.mH) + (powers @ powers.mH).real).fill_diagonal_(torch.nan) / 2
    return (likeness - likeness.nanmean(0) - likeness.nanmean(1)[:, None] + likeness.nanmean()).nan_to_num()
