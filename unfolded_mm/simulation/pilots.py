"""Pilot matrices D, [N, T], of unit mean power."""

from collections.abc import Callable

import numpy as np

from unfolded_mm.errors import InputError


def qpsk(rng: np.random.Generator, devices: int, length: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * (np.arange(4) + 0.5))[rng.integers(4, size=(devices, length))]


def bpsk(rng: np.random.Generator, devices: int, length: int) -> np.ndarray:
    return 2.0 * rng.integers(2, size=(devices, length)) - 1


def gaussian(rng: np.random.Generator, devices: int, length: int) -> np.ndarray:
    """Independent complex Gaussian symbols, with each pilot scaled to unit mean power."""
    symbols = rng.standard_normal((devices, length)) + 1j * rng.standard_normal((devices, length))
    return np.asarray(symbols / np.sqrt(np.mean(np.abs(symbols) ** 2, axis=1, keepdims=True)))


def zadoff_chu(rng: np.random.Generator, devices: int, length: int) -> np.ndarray:
    """All cyclic shifts of root 1, then of root 2, and so on, of the next prime length, cut to ``length``."""
    prime = _next_prime(length)
    if devices > zadoff_chu_count(length):
        raise InputError(
            f"pilots=zadoff_chu has {zadoff_chu_count(length)} sequences of length {length}, too few for "
            f"{devices} devices: use longer pilots, or qpsk"
        )
    root, shift = np.divmod(np.arange(devices)[:, None], prime)
    return zadoff_chu_symbols(root + 1, (np.arange(length) + shift) % prime, prime)


def zadoff_chu_count(length: int) -> int:
    prime = _next_prime(length)
    return prime * (prime - 1)


def zadoff_chu_symbols(root: np.ndarray, index: np.ndarray, length: int) -> np.ndarray:
    """exp(-j pi root index (index + 1) / length)."""
    return np.exp(-1j * np.pi * (root * index * (index + 1) % (2 * length)) / length)


def _next_prime(number: int) -> int:
    """The least odd prime that is no smaller."""
    from sympy import nextprime

    return int(nextprime(max(number, 3) - 1))


PILOTS: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "qpsk": qpsk,
    "bpsk": bpsk,
    "gaussian": gaussian,
    "zadoff_chu": zadoff_chu,
}
