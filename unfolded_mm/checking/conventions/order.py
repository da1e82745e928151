"""Symbols or axes in another order."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

from unfolded_mm.checking.change import Change
from unfolded_mm.checking.refit import Refit


def changes(refit: Refit) -> Iterator[Change]:
    capture, band = refit.capture, refit.capture.band
    time = -1 if band is None else -2
    yield Change(
        capture.updated(D=capture.D.flip(time)), "R fits the pilots reversed in time: reverse the symbols of D"
    )
    for shift, side in ((1, "early"), (-1, "late")) if capture.pilot_length > 2 else ():
        fault = f"R starts one symbol too {side} for the pilots: cut it anew, and count pilot_symbols from 0"
        yield Change(capture.updated(D=capture.D.roll(shift, time)), fault)
    if band is None and capture.pilot_length == capture.devices:
        yield Change(
            capture.updated(D=capture.D.mT), "R fits the transpose of D: give D as [N, T], or state --axes D=TN"
        )
    if band is not None and capture.pilot_length > 1:
        fault = "R's samples run over the symbols before they run within one: swap T and S where R is reshaped"
        yield Change(capture.updated(R=capture.samples.unflatten(2, (-1, capture.pilot_length)).mT), fault)
    read = "FMTS"[: capture.R.ndim]
    for order in list(permutations(range(len(read))))[1:]:
        moved = capture.R.permute(order)
        size = moved.shape[-1]
        holds = (
            band is None or size == band.size or (not band.frequency_domain and max(band.bins) - min(band.bins) < size)
        )
        if moved.shape[2] == capture.pilot_length and len(moved) == capture.frames and holds:
            letters = "".join(read[order.index(axis)] for axis in range(len(read)))
            how = "along its antennas" if order[2] == 1 else "with its axes in another order"
            fault = (
                f"R fits the pilots {how}, as if the axes read as {read} were {letters}: "
                "transpose it, or state its order with --axes"
            )
            yield Change(capture.updated(R=moved, band=band and replace(band, size=size)), fault)
