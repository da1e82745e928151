"""Device positions, path loss and power control (paper, section V)."""

import numpy as np

# The share of the path loss, in dB, that a device's transmit power makes up for.
POWER_CONTROL = {"full": 1.0, "fractional": 0.5, "none": 0.0}


def path_gain(distance_m: np.ndarray) -> np.ndarray:
    """The paper's large-scale fading, 10^(-12.81 - 3.67 log10(distance in km))."""
    return np.asarray(10 ** (-12.81 - 3.67 * np.log10(distance_m / 1000)))


def draw_gains(
    rng: np.random.Generator, devices: int, compensation: float, min_distance_m: float, radius_m: float
) -> np.ndarray:
    """Gains of devices spread evenly over the cell's area, scaled to a mean of 1."""
    distance_m = np.sqrt(rng.uniform(min_distance_m**2, radius_m**2, devices))
    gains = path_gain(distance_m) ** (1 - compensation)
    return np.asarray(gains / gains.mean())
