"""The frame generator: the paper's uplink signal model, Y = H diag(sqrt(g)) D + V, and its ADCs."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_mm.errors import InputError, check_integer, within_memory
from unfolded_mm.simulation.channels import Links
from unfolded_mm.simulation.covariances import Covariances
from unfolded_mm.simulation.panels import OnPanels, draw_panel_gains
from unfolded_mm.simulation.path_loss import draw_gains
from unfolded_mm.simulation.scenario import Scenario
from unfolded_mm.simulation.seeds import complex_normal, generator
from unfolded_mm.system.band import Band
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.cfo import adjacent, phasors
from unfolded_mm.system.planes import abs2
from unfolded_mm.system.rays import Rays

# Links are drawn this many at a time, which bounds the memory that their rays take.
_LINKS_AT_ONCE = 512


@within_memory()
def simulate(
    scenario: Scenario | None = None,
    frames: int = 1,
    seed: int | np.random.Generator = 0,
    *,
    dtype: torch.dtype = torch.complex64,
    keep_rays: bool = False,
) -> Capture:
    """Draw one cell, its pilots, and ``frames`` frames with ground truth.

    Gains, pilots, activity, channels and noise each have a stream of their own. Two scenarios drawn with one seed
    therefore share whatever they can: with another SNR or quantiser, the same devices use the same channels.

    Args:
        scenario: the operating point. The default is the paper's.
        frames: F.
        seed: a number, or a generator to draw from.
        dtype: the precision of the capture.
        keep_rays: keep the rays or the covariance of each channel in the capture, as ``genie`` needs.
    """
    scenario = scenario or Scenario()
    check_integer("frames", frames)
    dtype = dtype.to_complex()
    scenario.check_sizes(frames, dtype.itemsize)
    if not isinstance(seed, np.random.Generator):
        check_integer("seed", seed, 0)
        seed = generator(seed, "simulate")
    cell_rng, pilot_rng, activity_rng, channel_rng, noise_rng = seed.spawn(5)
    # Each impairment has a stream of its own too, so the frames beneath it are those of a perfect receiver.
    gain_rng, dc_rng, profile_rng, power_rng, frequency_rng, interferer_rng = cell_rng.spawn(6)
    cell = None
    if scenario.static_devices:
        cell_rng, gain_rng, dc_rng, profile_rng = generator(int(scenario.static_devices), "cell").spawn(4)
        cell = static_covariances(scenario)

    gains = torch.from_numpy(
        draw_gains(cell_rng, scenario.devices, scenario.compensation, scenario.min_distance_m, scenario.radius_m)
    )
    pilots = scenario.sent_pilots(pilot_rng, scenario.pilots, scenario.devices, scenario.pilot_length, dtype)
    active = torch.from_numpy(activity_rng.random((frames, scenario.devices)) < scenario.activity)
    channels, rays = _draw_channels(channel_rng, scenario, active, dtype, keep_rays, cell)

    # Narrowband is one subcarrier and one sample per symbol, until the capture is made.
    sent = (gains.sqrt()[:, None, None] * torch.atleast_3d(pilots)).to(dtype)
    size = scenario.fft_size or sent.shape[2]
    expected = scenario.activity * float(abs2(sent).sum(2).mean(1).sum()) / size + scenario.noise_var

    geometry, panel_gains = scenario.geometry, None
    if geometry is not None and geometry.panels > 1 and scenario.draws_panels:
        reach = scenario.min_distance_m, scenario.radius_m
        panel_gains = draw_panel_gains(cell_rng.spawn(1)[0], geometry, scenario.devices, *reach)
        channels *= panel_gains[geometry.panel].sqrt()[..., None]
        rays = rays and rays._replace(power=rays.power * panel_gains.T)
    antenna_gains = scenario.draw_antenna_gains(gain_rng, scenario.antennas)
    dc_offset = scenario.draw_dc_offset(dc_rng, scenario.antennas, expected)
    profile = scenario.draw_noise_profile(profile_rng, scenario.antennas)
    if (errors := scenario.draw_power_errors(power_rng, frames, scenario.devices)) is not None:
        channels *= errors.sqrt()[:, None, :, None]
        rays = rays and rays._replace(power=rays.power * errors[..., None])
    if (
        frequency := scenario.draw_frequencies(frequency_rng, frames, scenario.devices, scenario.pilot_length)
    ) is not None:
        sent = sent * phasors(frequency, adjacent(scenario.pilot_length)).to(dtype)[..., None]
    if antenna_gains is not None:
        channels *= antenna_gains[:, None, None]
    if (band := scenario.band) is not None and (scenario.antenna_delay or scenario.timing_advance):
        delays = scenario.draw_antenna_delays(gain_rng.spawn(1)[0], scenario.antennas)
        channels *= band.response(delays - scenario.timing_advance)[:, None]

    noise = complex_normal(noise_rng, frames, scenario.antennas, scenario.pilot_length * size).to(dtype)
    if profile is not None:
        noise *= profile.sqrt()[:, None]
    received = _add_signal(noise, scenario.noise_var**0.5, channels, sent, scenario.band)
    if scenario.interferers:
        interference = _draw_interference(interferer_rng, scenario, frames)
        received += interference if antenna_gains is None else interference * antenna_gains[:, None]
    if dc_offset is not None:
        received += dc_offset[:, None]
    input_power = abs2(received).mean((1, 2)).double()

    stated: dict[str, Any] = {}
    if (quantiser := scenario.unit_quantiser()) is not None:
        std = (input_power / 2) ** 0.5 if scenario.gain_control == "frame" else (expected / 2) ** 0.5
        fine = scenario.fine_quantiser()
        received, stated = scenario.digitise(received, quantiser.scaled(std), fine and fine.scaled(std))
    if scenario.receiver_known:
        stated |= {"antenna_gains": antenna_gains, "dc_offset": dc_offset}
    narrow = scenario.subcarriers is None
    capture = Capture(
        received if narrow else received.unflatten(2, (-1, size)),
        pilots,
        gains,
        scenario.noise_var,
        activity_ratio=scenario.activity,
        input_power=input_power,
        H=channels[..., 0] if narrow else channels,
        s=active,
        array=scenario.array,
        antenna_noise_var=None if profile is None else profile * scenario.noise_var,
        **stated,
        **scenario.band_keys(),
    )
    return capture.updated(rays=rays, ray_gains=rays and antenna_gains, geometry=geometry, panel_gains=panel_gains)


def _add_signal(base: Tensor, factor: float, channels: Tensor, sent: Tensor, band: Band | None) -> Tensor:
    """``factor`` times ``base`` [F, M, T S], plus the samples of ``sent`` [.., N, T, P] through ``channels``."""
    sent = sent.expand(len(base), -1, -1, -1)
    if band is None:
        return base.baddbmm_(channels[..., 0], sent[..., 0], beta=factor)
    for frame, (paths, symbols) in enumerate(zip(channels, sent, strict=True)):
        heard = paths.ne(0).any(2).any(0)
        signal = band.to_samples(torch.einsum("mnp,ntp->mtp", paths[:, heard], symbols[heard]))
        base[frame] = factor * base[frame] + signal.flatten(1)
    return base


def _draw_interference(rng: np.random.Generator, scenario: Scenario, frames: int) -> Tensor:
    """[F, M, T S], from transmitters with channels like the devices'."""
    present = torch.ones(frames, scenario.interferers, dtype=torch.bool)
    channels, _ = _draw_channels(rng, scenario, present, torch.complex64, False)
    symbols = complex_normal(rng, *present.shape, scenario.pilot_length, channels.shape[3])
    silence = channels.new_zeros(*channels.shape[:2], scenario.pilot_length * (scenario.fft_size or channels.shape[3]))
    return _add_signal(silence, 0, channels, symbols, scenario.band) * 10 ** (scenario.interferer_db / 20)


def _draw_links(rng: np.random.Generator, scenario: Scenario, count: int) -> Links:
    """With channels [count, M, P], which for OFDM include the timing errors."""
    model = own = scenario.channel_model()
    if scenario.geometry is not None and scenario.draws_panels:
        model = OnPanels(own, scenario.geometry)
    tones = scenario.tones
    if tones is None:
        links = model(rng, count, scenario.array)
        return links._replace(channels=links.channels[..., None])
    try:
        inspect.signature(own).bind(rng, count, scenario.array, tones)
    except TypeError as error:
        raise InputError("channel is a narrowband model: for OFDM, give it the tones as a fourth argument") from error
    links = model(rng, count, scenario.array, tones)
    if links.channels.shape != (count, scenario.antennas, scenario.subcarriers):
        raise InputError(f"channel gave shape {list(links.channels.shape)}: return [links, antennas, subcarriers]")
    late = tones.response(rng.uniform(0, scenario.timing_error, (count, 1)))
    return links._replace(channels=links.channels * late)


def static_covariances(scenario: Scenario) -> Callable[[int], Tensor]:
    """A function from each of the ``static_devices`` to its E[h h^H], [M, M]."""
    model = scenario.channel_model()
    model = OnPanels(model, scenario.geometry) if scenario.geometry and scenario.draws_panels else model
    links = model(generator(int(scenario.static_devices), "angles"), scenario.devices, scenario.array)
    if links.rays is None:
        raise InputError("static_devices needs channels with angles, which rayleigh and files lack: choose a model")
    return partial(links.covariance, array=scenario.array)


def _faded(rng: np.random.Generator, scenario: Scenario, devices: Tensor, cell: Callable[[int], Tensor]) -> Links:
    """C^1/2 times a Rayleigh channel, for each of ``devices``. With OFDM, the delays are therefore Rayleigh's."""
    channels = _draw_links(rng, replace(scenario, channel="rayleigh"), len(devices)).channels
    for device in devices.unique().tolist():
        powers, directions = torch.linalg.eigh(cell(device))
        own = devices == device
        channels[own] = (directions * powers.relu().sqrt()).to(channels) @ channels[own]
    return Links(channels, lambda link: cell(int(devices[link])))


def _draw_channels(
    rng: np.random.Generator,
    scenario: Scenario,
    active: Tensor,
    dtype: torch.dtype,
    keep_rays: bool,
    cell: Callable[[int], Tensor] | None = None,
) -> tuple[Tensor, Any]:
    """H as [F, M, N, P], with channels drawn for the active devices alone, and their ``Rays`` or ``Covariances``."""
    channels = torch.zeros(len(active), scenario.antennas, active.shape[1], scenario.subcarriers or 1, dtype=dtype)
    rays: Any = None
    for block in active.nonzero().split(_LINKS_AT_ONCE):
        frame, device = block.unbind(1)
        links = _draw_links(rng, scenario, len(block)) if cell is None else _faded(rng, scenario, device, cell)
        channels[frame, :, device] = links.channels.to(dtype)
        if keep_rays and callable(links.rays):
            numbers = active.flatten().cumsum(0).view_as(active) - 1
            rays = rays or Covariances([], numbers, active[..., None].double(), scenario.geometry)
            rays.links.extend(partial(links.rays, link) for link in range(len(block)))
        elif keep_rays and isinstance(links.rays, Rays):
            rays = rays or Rays(*(field.new_zeros(*active.shape, field.shape[1]) for field in links.rays))
            for whole, part in zip(rays, links.rays, strict=True):
                whole[frame, device] = part
    return channels, rays
