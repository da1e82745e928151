"""Size limits, far above real use. They are checked before anything of that size is allocated."""

from unfolded_mm.errors import InputError

MAX_BYTES = 8 * 2**30
MAX_ANTENNAS = 16_384
MAX_DEVICES = 1_000_000
MAX_PILOT_LENGTH = 16_384
MAX_SUBCARRIERS = 65_536
MAX_LEVELS = 2**16
MAX_ITERATIONS = 1_000_000


def check_bytes(what: str, size: float, remedy: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{what} would take {size / 2**30:.1f} GiB, over the limit of {MAX_BYTES >> 30} GiB: {remedy}")


def check_sizes(
    frames: int,
    antennas: int,
    devices: int,
    pilot_length: int,
    item_bytes: int = 8,
    subcarriers: int = 1,
    samples: int = 1,
) -> None:
    """Refuse a problem whose samples, pilots or channels are past the limits. OFDM has ``samples`` per symbol."""
    for name, size, limit in (
        ("antennas", antennas, MAX_ANTENNAS),
        ("devices", devices, MAX_DEVICES),
        ("pilot symbols", pilot_length, MAX_PILOT_LENGTH),
        ("samples per symbol", samples, MAX_SUBCARRIERS),
    ):
        if size > limit:
            raise InputError(f"{size} {name} is over the limit of {limit}: check the sizes and the axis order")
    size = devices * pilot_length * subcarriers * item_bytes
    check_bytes("the pilots D", size, "use fewer devices or shorter pilots")
    wide = f" on {subcarriers} subcarriers" if subcarriers > 1 else ""
    check_bytes(
        f"{frames} frames of {antennas} antennas, {devices} devices and {pilot_length} symbols{wide}",
        frames * antennas * (devices * subcarriers + pilot_length * samples) * item_bytes,
        "use fewer frames at a time",
    )
