"""The error that is left in the detected channels, judged from the data alone. It decides what is worth correcting.

Each detected channel is a row u in noise. A prior's risk is the mean square error that it would leave of those rows,
as a share of that noise, by Stein's unbiased estimate: |u - x|^2 / noise + 2 dx/du - 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from unfolded_mm.adaptation.evidence import Evidence
from unfolded_mm.checking.residual import Residual
from unfolded_mm.operations.dictionary import fitted, subarrays
from unfolded_mm.operations.grid import Grid
from unfolded_mm.operations.inverse import inverse_and_log_det
from unfolded_mm.operations.mixture import mixture_posterior
from unfolded_mm.system.geometry import Geometry, half_wavelength
from unfolded_mm.system.planes import abs2, energies, energy, to_complex, unit_rows
from unfolded_mm.system.site import Site

# The most rows that are kept, and those that are enough for a test.
_MOST, SAMPLE = 512, 64
FOLDS, _RIDGE, _STEPS = 4, 0.1, 5
# The noise of all frames counts for this many slots of a frame's own.
_POOLED = 2
# A fitted spectrum follows u, which adds about this much of g (1 - g) to the slope.
_ADAPTING, _LEAST_RISK = 0.5, 0.05
# The relative variance of a channel's power over the angles, from which a prior gains by them.
_UNEVEN = 0.5
# An antenna with less than this share of the usual amplitude over its noise is left out of what rows share.
_DEAD = 0.2


@dataclass(frozen=True, eq=False)
class Rows:
    """Detected channels of unit power, scaled at each antenna so that their noise is white.

    Attributes:
        values, noise: complex [n, M], and [n, 1].
        colour: what is left of the noise's covariance, with a mean diagonal of 1, [M, M].
        scale: each antenna's factor, [M]. Without it they are ahead of the antennas' gains.
        fold: [n]. The rows of one device share theirs, as it may keep its channel.
        frame: each one's, [n].
        crowded: whether the devices leave too few slots to measure the noise in. It is then the stated one.
    """

    values: Tensor
    noise: Tensor
    colour: Tensor
    scale: Tensor
    fold: Tensor
    frame: Tensor
    crowded: bool
    geometry: Geometry

    @classmethod
    def of(cls, evidence: Evidence) -> "Rows":
        pilots, detected, problem = evidence.pilots, evidence.detected, evidence.problem
        residual, weights = evidence.residual * evidence.kept / evidence.weights, evidence.weights
        # The exact likelihood's residual has less noise, but only slots that no device takes can say how much.
        if crowded := evidence.crowded:
            residual = to_complex(problem.observation - evidence.prediction)
            weights = torch.ones_like(weights) if problem.precision is None else problem.precision[:, 0]
        scale, gram = weights.mean((0, 1)).sqrt().expand(residual.shape[2]), pilots.mH @ pilots
        inverse = inverse_and_log_det(gram + _RIDGE * torch.eye(len(gram[0]), dtype=gram.dtype, device=gram.device))[0]
        along, taken = inverse @ (pilots.mH @ residual), (inverse @ gram).diagonal(dim1=1, dim2=2).real.clamp_min(1e-6)
        left = (residual - pilots @ along) * scale
        spare, shown = (left.shape[1] - (taken * (2 - taken)).sum(1)).clamp_min(0.1), energies(left).sum(1) / len(scale)
        # A frame in which devices were missed has more noise than the others.
        noise = (shown + _POOLED * shown.sum() / spare.sum()).clamp_min(1e-20) / (spare + _POOLED)
        left = (left * (noise.median() / (noise + noise.median()))[:, None, None]).flatten(0, 1)
        colour = left.T @ left.conj() / (energies(left).sum() / len(scale)).clamp_min(1e-30)
        noise = torch.ones_like(taken) if crowded else noise[:, None]
        noise = noise * (inverse @ gram @ inverse).diagonal(dim1=1, dim2=2).real / taken.square()
        values, noise = ((evidence.rows + along / taken[..., None]) * scale)[detected][:_MOST], noise[detected][:_MOST]
        power = abs2(values).mean(1, keepdim=True).maximum(noise[:, None])
        fold = evidence.devices[detected][:_MOST].unique(return_inverse=True)[1]
        # A few devices that are active all the time can only be told apart by their frames.
        fold = fold if len(fold) and fold.max() >= FOLDS else torch.arange(len(fold), device=fold.device)
        geometry = problem.capture.geometry or half_wavelength(problem.capture.array)
        values, frame = values * power.rsqrt(), detected.nonzero()[:_MOST, 0]
        return cls(values, noise[:, None] / power, colour, scale, fold % FOLDS, frame, crowded, geometry)

    @property
    def signal(self) -> Tensor:
        return (1 - self.noise).clamp_min(0.05)

    @property
    def working(self) -> Tensor:
        """The antennas that show the channels at all, bool [M]."""
        return self.scale > _DEAD * self.scale.median()

    @property
    def channels(self) -> Tensor:
        """The values without their scale, and zero at the antennas that are not ``working``."""
        return self.values * torch.where(self.working, 1 / self.scale, 0)

    def times(self, gains: Tensor) -> "Rows":
        """As they would be if those antenna ``gains`` had not been divided out."""
        return replace(self, values=self.values * gains.sgn(), scale=self.scale / gains.abs())

    def shared(self, array: tuple[int, int]) -> tuple[float, float]:
        """M |h_i^H h_j|^2 - 1 for the unit channels of two devices, and the part of it that their angles account for.

        That part is the same product of their Toeplitz covariances. On a true lattice the two agree on average.
        """
        every = slice(None, None, -(-len(self.values) // (2 * SAMPLE)) or 1)
        rows, fold, signal = unit_rows(self.channels[every]), self.fold[every], self.signal[every]
        lines = torch.cat((rows, self.working[None].to(rows))).unflatten(1, array)
        lags = torch.fft.ifft2(abs2(torch.fft.fft2(lines, [2 * side - 1 for side in array]))).flatten(1)
        lags = lags[:-1] * lags[-1].real.clamp_min(1).rsqrt()
        pairs, antennas = independent_pairs(fold, self.frame[every]), self.working.sum()
        weight = (signal * signal.T)[pairs].sum().clamp_min(1e-9)
        whole, by_lag = (
            (antennas * part[pairs] - 1).sum() / weight for part in (abs2(rows @ rows.mH), (lags @ lags.mH).real)
        )
        return float(whole), float(by_lag)

    def unevenness(self, grid: Grid) -> float:
        """The relative variance of their signal's power over the angles. It is 0 for Rayleigh fading."""
        spectrum = abs2(grid.analyse(self.channels))
        # For a white row of M entries, this ratio has the mean 2 M / (M + 1).
        ratio = spectrum.square().mean(1) / spectrum.mean(1).square().clamp_min(1e-30)
        return float((ratio * (1 + 1 / spectrum.shape[1]) / 2 - 1).sum() / self.signal.square().sum())

    def flat(self, grid: Grid) -> bool:
        """Whether the angles are of no use. Noise makes even a little unevenness hard to use."""
        return self.unevenness(grid) < min(_UNEVEN / float(self.signal.mean()) ** 2, 2 * _UNEVEN)

    @cached_property
    def angular_risk(self) -> float:
        """That of the dictionary, which stands for every prior on angles."""
        every = slice(None, None, -(-len(self.values) // SAMPLE))
        values, noise, risks = self.values[every] / self.scale, self.noise[every] / self.scale.square(), []
        for part in subarrays(self.geometry):
            ports = torch.cat(part.ports).to(values.device)
            powers = part.weights.to(noise) * (abs2(values[:, ports]) / noise[:, ports]).mean(1, keepdim=True)
            powers = powers / noise[:, ports].reciprocal().mean(1, keepdim=True)
            for _ in range(_STEPS):
                powers = (fit := fitted(part, powers, values, noise)).powers
            slope = fit.gains * (1 + _ADAPTING * (1 - fit.gains))
            risks.append(abs2(values[:, ports] - fit.means) / noise[:, ports] + 2 * slope - 1)
        return float(torch.cat(risks, dim=1).mean())

    def risk_with(self, site: Site) -> float:
        basis, values = site.eigen[0].to(self.values), self.values / self.scale
        noise, nominal = self.noise * (self.scale**-2 @ abs2(basis)), self.signal * abs2(values).mean(1, keepdim=True)
        posterior = mixture_posterior(site, (values := values @ basis.conj())[None], noise[None], nominal[None])
        return float((abs2(values - posterior.mean) / noise + 2 * posterior.slope - 1).mean())

    @property
    def typical_noise(self) -> float:
        """Over the signal."""
        return float((self.noise / self.signal).log().mean().exp())

    @property
    def risk(self) -> float:
        """``angular_risk`` within the bounds that a prior can have. Times the noise, it is the typical row's NMSE."""
        return min(max(self.angular_risk, _LEAST_RISK), 1)


def independent_pairs(devices: Tensor, frames: Tensor) -> Tensor:
    """Bool [n, n]. A device may keep its channel from frame to frame, and a false alarm copies one of its own frame."""
    pairs = devices != devices[:, None]
    apart = pairs & (frames != frames[:, None])
    return apart if apart.any() else pairs


def description_length(left: Residual) -> tuple[float, float]:
    """The nats that it takes to state a result's entries and its residual, and how many entries count.

    A prior that saves a nat for each of them leaves about 1 / e of the error. Unlike ``Rows``, this sees all of a
    device's frequency modes.
    """
    problem = left.problem
    noise = energy(problem.weighted(problem.observation - left.prediction())) / problem.observation[0, 0].numel()
    rows = problem.rows(left.result.channels)
    entries = abs2(problem.grid.analyse(rows)) / noise.clamp_min(1e-20)[:, None, None]
    length = problem.observation[0, 0].numel() * noise.clamp_min(1e-20).log().sum() + entries.log1p().sum()
    return float(length), float((entries / (1 + entries)).sum())
