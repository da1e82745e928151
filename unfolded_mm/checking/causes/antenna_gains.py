"""Antenna gains stated as their inverse or conjugate. The fit stays good, but the channels lose their angles."""

import torch

from unfolded_mm.estimators.base import Estimate
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2, unit_rows

# Another reading must raise Whittle's likelihood by so many nats per entry, beyond this many standard errors.
_BETTER, _SIGMAS = 0.15, 3.0
_CHANNELS, _SUBCARRIERS = 64, 4


@torch.no_grad()
def misread_gains(capture: Capture, result: Estimate) -> str | None:
    """Whether the detected channels are far sparser in angle under another reading of the stated gains."""
    gains, found = capture.antenna_gains, result.active.nonzero()[:_CHANNELS]
    if gains is None or not capture.on_lattice or not len(found):
        return None
    rows = result.channels[found[:, 0], :, found[:, 1]].to(gains)
    rows = rows if (lags := capture.lags) is None else rows * lags.mH
    rows = rows if capture.band is None else rows[..., :: -(-rows.shape[2] // _SUBCARRIERS)].mT.flatten(0, 1)
    gains = torch.where(gains == 0, 1, gains)
    readings = {
        "": gains,
        "their conjugate: conjugate them": gains.conj(),
        "their inverse, as a calibration's corrections are: give 1 / antenna_gains": 1 / gains,
        "the conjugate of their inverse: give 1 / conj(antenna_gains)": 1 / gains.conj(),
    }
    if abs2(gains).log().std() < _BETTER:  # the first two are then the same
        readings = {"": gains, "their inverse or conjugate: give 1 / antenna_gains": 1 / gains}
    grid, factors = FourierGrid(capture.array), torch.stack(list(readings.values()))
    spectra = grid.spectrum(unit_rows(rows) / factors[:, None] * grid.taper(rows.real))
    costs = (spectra + 1e-9).log().mean((1, 2)) + abs2(factors).log().mean(1)
    if not costs[0] - costs.min() > _BETTER + _SIGMAS / (len(found) * capture.antennas) ** 0.5:
        return None
    return f"antenna_gains should multiply each antenna's signal, but the channels fit {list(readings)[costs.argmin()]}"
