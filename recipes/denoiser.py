"""The covariance prior's first training, as a denoiser alone. A step then costs a fifth of one through the stack."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_mm as um
from recipes.multipath import ARRAYS, CHANNELS, log_uniform
from unfolded_mm.estimators.priors.covariance import CovariancePrior
from unfolded_mm.operations.grid import FourierGrid, MatrixGrid
from unfolded_mm.simulation.seeds import complex_normal, generator
from unfolded_mm.system.planes import abs2

# Channels for each share of an array, devices in a draw and rows in a step, and the rows that an OFDM device keeps.
_BANK, _DRAWN, _ROWS, _MODES = 700, 25, 48, 4


class Bank(NamedTuple):
    """``channels`` [devices, modes, M] on one array, and the prior's keywords for it."""

    channels: Tensor
    keywords: dict[str, Any]


def chosen(rng: np.random.Generator, choices: list[tuple[Any, float]]) -> Any:
    shares = np.array([share for _, share in choices])
    return choices[rng.choice(len(choices), p=shares / shares.sum())][0]


def bank_of(rng: np.random.Generator, array: dict[str, Any], count: int) -> Bank:
    """A fifth of the channels have errors of calibration. With OFDM a device's rows are its strongest modes."""
    parts = []
    while len(parts) * _DRAWN < count:
        keys = array | chosen(rng, CHANNELS)
        if keys["channel"] == "near_field" and {"antenna_positions", "antenna_panel"} & keys.keys():
            continue
        capture = um.simulate(um.Scenario(devices=_DRAWN, activity=1, pilot_length=1, bits=None, **keys), 1, rng)
        rows = torch.atleast_3d(capture.H[0]).permute(1, 2, 0)
        if rows.shape[1] > 1:
            rows = torch.linalg.svd(rows + 0.1 * complex_normal(rng, *rows.shape)).U.mH[:, :_MODES] @ rows
            rows = rows / capture.H.shape[3] ** 0.5
        errors = torch.from_numpy(log_uniform(rng, 0.01, 0.2, _DRAWN) * (rng.random(_DRAWN) < 0.2)).float()
        parts.append(rows * (1 + errors[:, None, None] * complex_normal(rng, _DRAWN, 1, rows.shape[2])))
    basis = FourierGrid(capture.array) if capture.geometry is None else MatrixGrid(capture.antennas)
    return Bank(torch.cat(parts), {"basis": basis, "geometry": capture.geometry, "modes": parts[0].shape[1]})


def denoising_loss(prior: CovariancePrior, bank: Bank, rng: np.random.Generator) -> Tensor:
    """Of one layer, or of two with less noise in the second. A tenth of the devices are silent."""
    basis, modes = bank.keywords["basis"], bank.keywords["modes"]
    clean = bank.channels[rng.integers(len(bank.channels), size=(count := _ROWS // modes))]

    def each_device(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).float().repeat_interleave(modes)

    power = torch.ones(_ROWS, 1) if modes == 1 else abs2(clean).mean(2).view(-1, 1) + 0.01
    active = each_device(rng.random(count) > 0.1)[:, None]
    clean = (
        clean.flatten(0, 1) * active * each_device(10 ** rng.normal(0, rng.choice([0, 0, 0.4]), count))[:, None].sqrt()
    )
    level = each_device(10 ** (-rng.triangular(-14, 14, 44, count) / 10))[:, None]
    # Interference is stronger at some angles than at others.
    colour = basis.spectrum(complex_normal(rng, _ROWS, basis.size)) ** (rng.random() * (rng.random() < 0.4))
    spectrum, noise = level * colour / colour.mean(1, keepdim=True), complex_normal(rng, *clean.shape)
    state: dict[str, Tensor] = {}
    losses = []
    for layer in range(1 + (rng.random() < (0.25 if bank.keywords["geometry"] is None else 0.7))):
        if layer:
            spectrum = spectrum * 10 ** -rng.uniform(0, 0.4)
            noise = 0.8 * noise + 0.6 * complex_normal(rng, *clean.shape)
        added = basis.synthesise(spectrum.sqrt() * noise)
        keywords = bank.keywords | {"spectrum": spectrum, "power": power.expand_as(spectrum), "state": state}
        x, llr, divergence = prior(clean + added, spectrum.mean(1), **keywords)
        # A weight that depends on u alone leaves the posterior mean the best estimate.
        expected, floor = (divergence * spectrum).sum(1), spectrum.mean(1)
        scale = (expected + floor).detach().view(-1, modes).mean(1).repeat_interleave(modes)
        error = abs2(x - clean).sum(1) / scale
        # By Stein's lemma, the error's correlation with the noise is the divergence.
        stein = ((x - clean).detach() * added.conj()).real.sum(1)
        mismatch = ((expected - stein) / scale).square()
        judged = 10 * torch.asinh(llr.view(-1, modes).sum(1) / 10)
        entropy = torch.nn.functional.binary_cross_entropy_with_logits(judged, active[::modes, 0])
        losses.append((active[:, 0] * (8 * (error / 8).log1p() + 0.2 * mismatch.log1p())).mean() + 0.3 * entropy)
    return torch.stack(losses).mean()


def banks() -> list[tuple[Bank, float]]:
    rng = generator("covariance prior", "channels")
    return [(bank_of(rng, array, round(_BANK * share)), share) for array, share in ARRAYS]
