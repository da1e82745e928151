"""The uplink pilots of 5G NR (TS 38.211), as D [N, T, P] of unit mean power.

Devices are numbered as a cell hands resources out: the orthogonal ones first, and then those of other sequences.
"""

from collections.abc import Callable

import numpy as np

from unfolded_mm.errors import InputError
from unfolded_mm.simulation.pilots import zadoff_chu_symbols
from unfolded_mm.system.band import Band

_GROUPS, _SHORTEST = 30, 36
# The cyclic shifts of each transmission comb (table 6.4.1.4.2-1).
_SHIFTS = {2: 8, 4: 12, 8: 6}
# The short preamble's length, and its zero-correlation zones N_CS (table 6.3.3.1-7).
_PREAMBLE, _ZONES = 139, (2, 4, 6, 8, 10, 12, 13, 15, 17, 19, 23, 27, 34, 46, 69)
_FIRST_DMRS_SYMBOL, _IDENTITIES = 2, 2**16


def srs(devices: int, symbols: int, band: Band, comb: int) -> np.ndarray:
    """Sounding signals (6.4.1.4) with no hopping: by comb offset, then cyclic shift, then sequence group."""
    from sympy import prevprime

    comb, count = 2 if comb == 1 else comb, len(band.bins)
    if comb not in _SHIFTS or count % comb or count < _SHORTEST * comb:
        raise InputError(
            f"pilots=srs cannot have comb={comb} on {count} subcarriers: give a comb of 2, 4 or 8, and that times "
            f"{_SHORTEST} or more subcarriers"
        )
    _check_count("srs", devices, _GROUPS * _SHIFTS[comb] * comb)
    group, shift, offset = np.unravel_index(np.arange(devices)[:, None], (_GROUPS, _SHIFTS[comb], comb))
    tooth, place = np.divmod(np.arange(count), comb)
    prime = prevprime(count // comb)
    # The low-PAPR sequence of 5.2.2.1, with v = 0.
    base = zadoff_chu_symbols(np.floor(prime * (group + 1) / 31 + 0.5).astype(int), tooth % prime, prime)
    pilots = base * np.exp(2j * np.pi * shift * tooth / _SHIFTS[comb]) * (place == offset) * comb**0.5
    return np.repeat(pilots[:, None], symbols, 1)


def prach(devices: int, symbols: int, band: Band, comb: int) -> np.ndarray:
    """Short preambles (6.3.3.1) from logical root 0 on, with the least N_CS that is longer than ``max_delay``."""
    if len(band.bins) != _PREAMBLE or comb != 1:
        raise InputError(f"pilots=prach fills {_PREAMBLE} subcarriers: set subcarriers={_PREAMBLE}, and comb=1")
    zone = next((zone for zone in _ZONES if zone > band.reach * _PREAMBLE), _PREAMBLE)
    _check_count("prach", devices, (_PREAMBLE - 1) * (_PREAMBLE // zone))
    logical, shift = np.divmod(np.arange(devices)[:, None], _PREAMBLE // zone)
    root = np.where(logical % 2, _PREAMBLE - 1 - logical // 2, 1 + logical // 2)  # table 6.3.3.1-4
    preambles = zadoff_chu_symbols(root, (np.arange(_PREAMBLE) + shift * zone) % _PREAMBLE, _PREAMBLE)
    return np.repeat(np.fft.fft(preambles, norm="ortho")[:, None], symbols, 1)


def dmrs(devices: int, symbols: int, band: Band, comb: int) -> np.ndarray:
    """PUSCH DM-RS of type 1 (6.4.1.1), from symbol 2 on: by port, then scrambling identity.

    An even number of symbols is taken in pairs, which gives 8 ports in place of 4.
    """
    if comb > 2:
        raise InputError(f"pilots=dmrs has a comb of 2, not {comb}: leave comb out")
    ports, count = 4 if symbols % 2 else 8, len(band.bins)
    _check_count("dmrs", devices, ports * _IDENTITIES)
    identity, port = np.divmod(np.arange(devices)[:, None, None], ports)
    symbol, (tooth, place) = np.arange(symbols)[:, None], np.divmod(np.arange(count), 2)
    seeds = (2**17 * (_FIRST_DMRS_SYMBOL + symbol + 1) * (2 * identity + 1) + 2 * identity) % 2**31
    signs = 1 - 2.0 * _gold(seeds[..., 0], count + 1)
    covers = (-1) ** (port % 2 * tooth + port // 4 * symbol)  # table 6.4.1.1.3-1
    return np.asarray((signs[..., 2 * tooth] + 1j * signs[..., 2 * tooth + 1]) * covers * (place == port // 2 % 2))


def _gold(seeds: np.ndarray, length: int) -> np.ndarray:
    """The pseudo-random bits of 5.2.1, [..., length]."""
    first, second, bits = 1, seeds, []
    for _ in range(1600 + length):
        bits.append((first ^ second) & 1)
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30
    return np.stack(bits[1600:], -1)


def _check_count(name: str, devices: int, most: int) -> None:
    if devices > most:
        raise InputError(f"pilots={name} has {most} sequences here, too few for {devices} devices: use fewer")


NR_PILOTS: dict[str, Callable[[int, int, Band, int], np.ndarray]] = {"srs": srs, "prach": prach, "dmrs": dmrs}
