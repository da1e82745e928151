"""The spatial channel model of 3GPP TR 25.996: no line of sight, one device antenna.

Shadowing belongs to the gain g, so it is not drawn. Delays are not rounded to a chip rate.
"""

from typing import NamedTuple

import numpy as np

PATHS = 6
_PATH_SHADOWING_DB = 3.0
# Table 5.2: sub-path offsets in degrees, each used with both signs.
_MACRO_OFFSETS = np.array([0.0894, 0.2826, 0.4984, 0.7431, 1.0257, 1.3594, 1.7688, 2.2961, 3.0389, 4.3101])
_MICRO_OFFSETS = np.array([0.2236, 0.7064, 1.2461, 1.8578, 2.5642, 3.3986, 4.4220, 5.7403, 7.5974, 10.7753])
_MICRO_LONGEST_US = 1.2
# Section 5.6: the correlation of the logarithms of the delay spread and the angle spread.
_SPREAD_CORRELATION = 0.5


class _Macro(NamedTuple):
    """Table 5.1: mean and deviation of log10(angle spread / degree) and of log10(delay spread / s), r_AS and r_DS."""

    log_spread_mean: float
    log_spread_std: float
    log_delay_mean: float
    log_delay_std: float
    angle_ratio: float
    delay_ratio: float


_MACRO = {
    "suburban_macro": _Macro(0.69, 0.13, -6.80, 0.288, 1.2, 1.4),
    "urban_macro_8": _Macro(0.810, 0.34, -6.18, 0.18, 1.3, 1.7),
    "urban_macro_15": _Macro(1.18, 0.210, -6.18, 0.18, 1.3, 1.7),
}
SCENARIOS = (*_MACRO, "urban_micro")


class Paths(NamedTuple):
    """The six paths of each link (section 5.3).

    Attributes:
        angles: in degrees from the device's bearing, [links, 6].
        powers: in any unit.
        lags: the delays, in units of r_DS DS for a macro cell and of microseconds for the micro cell.
        log_spread: log10 of each link's angle spread in a macro cell, [links, 1].
    """

    scenario: str
    angles: np.ndarray
    powers: np.ndarray
    lags: np.ndarray
    log_spread: np.ndarray | None

    def subpaths(self) -> tuple[np.ndarray, np.ndarray]:
        """Angles, and powers that sum to 1, both [links, 6, 20]."""
        offsets = _MACRO_OFFSETS if self.scenario in _MACRO else _MICRO_OFFSETS
        angles = self.angles[..., None] + np.concatenate((offsets, -offsets))
        powers = np.repeat(self.powers[..., None], angles.shape[-1], axis=-1)
        return angles, powers / powers.sum((1, 2), keepdims=True)

    def delays(self, rng: np.random.Generator) -> np.ndarray:
        """Seconds after the first path, [links, 6]. Only this needs the delay spread, so only this draws it."""
        lags = self.lags - self.lags.min(1, keepdims=True)
        if self.log_spread is None:
            return np.asarray(1e-6 * lags)
        macro = _MACRO[self.scenario]
        shared = _SPREAD_CORRELATION * (self.log_spread - macro.log_spread_mean) / macro.log_spread_std
        normal = rng.normal(shared, (1 - _SPREAD_CORRELATION**2) ** 0.5)
        return np.asarray(lags * macro.delay_ratio * 10 ** (macro.log_delay_mean + macro.log_delay_std * normal))


def draw_paths(rng: np.random.Generator, scenario: str, links: int) -> Paths:
    if scenario == "urban_micro":
        lags, log_spread = rng.uniform(0, _MICRO_LONGEST_US, (links, PATHS)), None
        powers, angles = 10**-lags, rng.uniform(-40, 40, (links, PATHS))
    else:
        macro = _MACRO[scenario]
        log_spread = rng.normal(macro.log_spread_mean, macro.log_spread_std, (links, 1))
        lags = np.sort(rng.exponential(size=(links, PATHS)), axis=1)
        powers = np.exp(-(macro.delay_ratio - 1) * lags)
        angles = rng.normal(0, macro.angle_ratio * 10**log_spread, (links, PATHS))
        angles = np.take_along_axis(angles, np.abs(angles).argsort(axis=1), axis=1)
    powers = powers * 10 ** (rng.normal(0, _PATH_SHADOWING_DB, (links, PATHS)) / 10)
    return Paths(scenario, angles, powers, lags, log_spread)
