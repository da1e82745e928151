"""A hypothesis about how D or R was misread. It is reported, and never applied."""

from typing import NamedTuple

from unfolded_mm.system.capture import Capture


class Change(NamedTuple):
    """The linear ``capture`` as it would be without the ``fault``.

    Attributes:
        fitted: how many numbers were fitted to the data to find it. Of two that explain as much, the plainer is named.
        centre: with OFDM, the subcarrier about which the change shows, in order of frequency, if not the middle one.
    """

    capture: Capture
    fault: str
    fitted: int = 0
    centre: int | None = None
