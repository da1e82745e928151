"""A picture of one result: the evidence for each device, the detected channels, and the receiver."""

import io
from pathlib import Path

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_mm.errors import InputError, check_integer
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.io.atomic import write_whole
from unfolded_mm.operations.grid import FourierGrid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.geometry import Geometry, directions
from unfolded_mm.system.planes import abs2

KINDS = (".png", ".pdf", ".svg")
_RANGE_DB, _MOST_LABELS = 40, 32
_BLUE, _RED = "#0072B2", "#D55E00"


def plot_estimate(
    result: Estimate, capture: Capture | None = None, path: str | Path | None = None, *, frame: int = 0
) -> Figure:
    """Draw one ``frame`` of ``result``, with whatever was found about the receiver.

    Args:
        capture: gives the array's shape, and marks the devices that were truly active if it knows them.
        path: a .png, .pdf or .svg file to write.
    """
    check_integer("frame", frame, 0, len(result.active) - 1)
    if path is not None:
        check_picture(path)
    if capture is not None and capture.channel_shape != result.channels.shape:
        raise InputError(f"the result is not that of {capture}: give the capture that it came from, or none")
    found = _receiver(result, frame)
    names = ["evidence", "spectra", *found]
    rows = [[names[first], names[first : first + 2][-1]] for first in range(0, len(names), 2)]
    figure = Figure(figsize=(9, 3.4 + 2 * (len(rows) - 1)), dpi=150, layout="constrained")
    axes = figure.subplot_mosaic(rows, height_ratios=[1.6, *[1] * (len(rows) - 1)])  # type: ignore[arg-type]

    active = result.active[frame].cpu()
    _evidence(
        axes["evidence"],
        result.llr[frame].detach().cpu(),
        active,
        None if capture is None or capture.s is None else capture.s[frame].cpu(),
    )
    array = (1, result.channels.shape[1]) if capture is None else capture.array
    channels = result.channels[frame].detach().cpu()
    gains = result.antenna_gains if capture is None or capture.antenna_gains is None else capture.antenna_gains
    if gains is not None:  # their phases would scramble the angles
        channels = (channels.movedim(0, -1) * gains.sgn().conj().to(channels)).movedim(-1, 0)
    _spectra(axes["spectra"], channels, active, array, None if capture is None else capture.geometry)
    for name, (values, xlabel, ylabel) in found.items():
        axes[name].plot(values.cpu(), ".", color=_BLUE)
        axes[name].set(xlabel=xlabel, ylabel=ylabel)
        for dead in values.isinf().nonzero()[:, 0].tolist():
            axes[name].axvline(dead, color=_RED, linewidth=0.8)
    fit = "" if result.fit is None else f", fit {float(result.fit[frame]):.2f}"
    corrected = found or result.delay_window is not None
    verdict = (
        "; the result does not fit the data" if result.faults else "" if corrected else "; no receiver corrections"
    )
    figure.suptitle(f"Frame {frame} of {len(result.active)}: {int(active.sum())} devices detected{fit}{verdict}")
    if path is not None:
        save_picture(figure, Path(path))
    return figure


def save_picture(figure: Figure, path: Path, dpi: int | None = None) -> None:
    """In the format of its ending. A PDF has TrueType fonts, as IEEE's checker demands."""
    with io.BytesIO() as drawing, rc_context({"pdf.fonttype": 42}):
        figure.savefig(drawing, format=path.suffix[1:], dpi=dpi)
        write_whole(path, drawing.getvalue())


def check_picture(path: str | Path) -> None:
    if Path(path).suffix.lower() not in KINDS or Path(path).is_dir():
        raise InputError(f"the plot {path} is not a {', '.join(KINDS)} file: give a name with one of those endings")


def _evidence(axes: Axes, llr: Tensor, active: Tensor, truth: Tensor | None) -> None:
    devices = torch.arange(len(llr))
    axes.plot(devices[~active], llr[~active], ".", color="0.6", markersize=3, label="silent")
    axes.plot(devices[active], llr[active], ".", color=_RED, label="detected")
    if truth is not None:
        axes.plot(devices[truth], llr[truth], "o", color=_BLUE, markerfacecolor="none", label="truly active")
    axes.axhline(0, color="k", linewidth=0.8, linestyle="--", label="threshold")
    axes.set_yscale("symlog", linthresh=10)
    reach = 4 * max(float(llr.abs().max()), 10)
    axes.set(xlabel="device", ylabel="evidence (llr)", ylim=(-reach, reach))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8, columnspacing=0.8)


def _spectra(axes: Axes, channels: Tensor, active: Tensor, array: tuple[int, int], geometry: Geometry | None) -> None:
    """With OFDM the mean over subcarriers, and for a planar array the sum over its vertical angles."""
    devices = active.nonzero()[:, 0].tolist()
    label = "sine of the angle" if min(array) == 1 else "direction cosine along a row"
    axes.set(xlabel=label if geometry is None else "azimuth from x towards y (degrees)", ylabel="detected device")
    if not devices:
        axes.text(0.5, 0.5, "no device detected", ha="center", transform=axes.transAxes)
        return
    rows, reach = torch.atleast_3d(channels)[:, devices].movedim(0, -1), 1 if geometry is None else 180
    if geometry is None:
        grid = FourierGrid(array, 2)
        power = torch.fft.fftshift(abs2(grid.analyse(rows)).mean(1).unflatten(1, (-1, grid.shape[-1])).sum(1), dim=1)
    else:
        power = _by_azimuth(rows, geometry)
    decibels = 10 * (power / power.max().clamp_min(1e-30)).clamp_min(1e-12).log10()
    extent = (-reach, reach, len(devices) - 0.5, -0.5)
    image = axes.imshow(
        decibels.numpy(), vmin=-_RANGE_DB, vmax=0, aspect="auto", extent=extent, interpolation="nearest"
    )
    every = -(-len(devices) // _MOST_LABELS)
    axes.set_yticks(range(0, len(devices), every), map(str, devices[::every]), fontsize=6)
    axes.figure.colorbar(image, ax=axes, label="power (dB)")


def _by_azimuth(rows: Tensor, geometry: Geometry) -> Tensor:
    """The power of ``rows`` [K, P, M] at each degree and its strongest elevation, over all panels and polarisations."""
    towards = directions(np.radians(np.arange(-179.5, 180))[:, None], np.linspace(-0.6, 0.6, 13))
    steering, rows = torch.from_numpy(geometry.steering(towards)).to(rows), rows[:, :: -(-rows.shape[1] // 8)]
    beams = (torch.einsum("kpm,aem->kpae", rows[..., ports], steering[..., ports].conj()) for ports in geometry.groups)
    return torch.stack([abs2(beam).mean(1) for beam in beams]).sum(0).amax(2)


def _receiver(result: Estimate, frame: int) -> dict[str, tuple[Tensor, str, str]]:
    """Each panel's values, and the labels of its axes. NaN is not drawn, and a gain of -inf dB is a line."""
    panels = {}
    if (gains := result.antenna_gains) is not None:
        panels["amplitude"] = 20 * gains.abs().log10(), "antenna" + " (lines: dead)" * (0 in gains), "gain (dB)"
        panels["phase"] = gains.angle().rad2deg().where(gains != 0, torch.nan), "antenna", "phase (degrees)"
    if result.dc_offset is not None:
        panels["dc_offset"] = result.dc_offset.abs(), "antenna", "|DC offset|"
    if result.frequency_offset is not None:
        offsets = result.frequency_offset.where(result.active, torch.nan)[frame]
        panels["frequency_offset"] = offsets, "detected device", "cycles per symbol"
    if result.antenna_delays is not None:
        panels["antenna_delays"] = 1e9 * result.antenna_delays, "antenna", "delay (ns)"
    return panels
