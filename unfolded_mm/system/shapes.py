"""The axes of R and D that people leave out: T where it is 1, and P where every subcarrier has the same pilots."""

from unfolded_mm.errors import InputError

Shape = tuple[int, ...]


def whole_shapes(
    samples: Shape, pilots: Shape, ofdm: bool, count: int | None, frames_last: bool
) -> tuple[Shape, Shape]:
    """The shapes of R and D with those axes put back. ``count`` is that of the subcarriers, if they are listed."""
    # T follows M, which is first or follows F.
    place = 1 if frames_last or len(samples) == 1 + ofdm else 2
    with_symbol = (*samples[:place], 1, *samples[place:])
    if not ofdm:
        if frames_last and len(pilots) == 2 == len(samples) and pilots[0] == 1 and not {1, pilots[1]} & {*samples}:
            return with_symbol, pilots[::-1]  # MATLAB's vectors are rows
        # A D of N x 1 whose N is one of R's sizes may be one device's, transposed.
        squeezed = (
            pilots[1:] in ((), (1,)) and len(pilots) > 0 and len(samples) in (1, 2) and pilots[0] not in samples[-1:]
        )
        if not squeezed or (len(pilots) == 2 and len(samples) == 2 and (1 in samples or pilots[0] in samples)):
            return samples, pilots
        return (samples if samples[1:] == (1,) else with_symbol), (pilots[0], 1)
    if len(samples) not in (2, 3, 4) or len(pilots) not in (2, 3):
        return samples, pilots
    if len(pilots) == 3:
        return with_symbol if pilots[1] == 1 and 1 not in samples[1:] and len(samples) < 4 else samples, pilots
    symbols, size = samples[1:3] if frames_last and len(samples) > 2 else samples[-2:]
    same = len(samples) > 2 and pilots[1] == symbols
    one = pilots[1] == (count or (size if symbols == 1 else samples[place])) and (len(samples) < 4 or symbols == 1)
    if same and one and symbols > 1:
        raise InputError(
            f"R has shape {list(samples)} and D {list(pilots)}, which may be N x T or N x P: "
            "give R as [F, M, T, S] and D as [N, T, P]"
        )
    if one:
        return samples if symbols == 1 and len(samples) > 2 else with_symbol, (pilots[0], 1, pilots[1])
    return samples, (*pilots, count or size) if same or len(samples) == 4 else pilots
