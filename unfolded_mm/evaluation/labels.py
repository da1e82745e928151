"""What a setting is called in labels and on axes. A key that is not listed here goes by its own name."""

import re
from collections.abc import Iterable
from typing import Any

AXIS_TITLES = {
    "pilot_length": "pilot length T",
    "snr_db": "SNR (dB)",
    "bits": "ADC bits",
    "antennas": "antennas M",
    "devices": "devices N",
    "activity": "activity ratio",
    "power_control": "power control (0 none, 1 full)",
    "subcarriers": "subcarriers P",
}
_FORMS = {"pilot_length": "T={}", "antennas": "M={}", "devices": "N={}", "snr_db": "{} dB", "channel": "{}"}
_UNITS = {"db": "dB", "deg": "degrees", "hz": "Hz", "m": "m", "s": "s"}


def describe(key: str, value: Any) -> str:
    if key == "bits":
        return "unquantised" if value is None else f"{value} bit{'s' * (value != 1)}"
    if key == "power_control" and isinstance(value, str):
        return f"{'no' if value == 'none' else value} power control"
    return _FORMS[key].format(value) if key in _FORMS else f"{key}={value}"


def axis_title(key: str) -> str:
    *words, last = key.split("_")
    return AXIS_TITLES.get(key) or " ".join([*words, f"({_UNITS[last]})" if words and last in _UNITS else last])


def safe_name(label: str) -> str:
    """``label`` as the name of a folder."""
    return re.sub(r"[^\w.-]|^\.", "_", label)


def states(label: str, key: str, value: Any) -> bool:
    return bool(_phrase(key, value).search(label))


def restate(label: str, key: str, earlier: Iterable[Any], value: Any) -> str:
    """``label`` with ``value`` where it states one of the ``earlier`` values of ``key``."""
    for old in earlier:
        if not states(label, key, value):
            label = _phrase(key, old).sub(lambda _: describe(key, value), label)
    return label


def _phrase(key: str, value: Any) -> re.Pattern[str]:
    forms = {describe(key, value), describe(key, int(value) if type(value) is float and not value % 1 else value)}
    return re.compile(rf"(?<![\w.=+-])({'|'.join(map(re.escape, forms))})(?!\w|\.\d)")
