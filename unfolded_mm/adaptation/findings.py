"""What was found over all blocks, as arrays and in words."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_mm.adaptation import frequency, gains, timing
from unfolded_mm.adaptation.found import Found
from unfolded_mm.adaptation.given_shapes import BY_FRAME
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2


class Findings:
    """Gathers the blocks of ``capture`` into one result. ``numbers`` are its antennas', if they were moved."""

    def __init__(self, capture: Capture, numbers: Tensor | None = None) -> None:
        self._capture, self._numbers = capture, numbers
        self._arrays: dict[str, Tensor] = {}
        self._receiver: dict[str, Tensor] = {}
        self._decibels: list[Tensor] = []
        self._interferers: list[Tensor] = []

    def add(self, frames: slice, found: Found) -> None:
        corrections = found.corrections
        result = corrections.undone(found.result, self._capture.devices)
        arrays = {name: getattr(result, name) for name in BY_FRAME}
        if corrections.frequency is not None:
            arrays["frequency_offset"] = corrections.frequency * result.active
        for name, values in arrays.items():
            if values is not None:
                self._store(name, frames, values)
        receiver = {"antenna_gains": corrections.gains, "dc_offset": corrections.dc}
        receiver["site_covariance"] = None if corrections.site is None else corrections.site.covariance
        if corrections.timing is not None:
            window = corrections.timing.window
            receiver["antenna_delays"] = corrections.timing.antennas
            receiver["delay_window"] = None if window is None else result.llr.new_tensor(window)
        self._receiver = {name: value for name, value in receiver.items() if value is not None}
        if corrections.power is not None:
            self._decibels.append(10 * corrections.power[result.active].log10())
        if corrections.interference is not None:
            self._interferers.append(corrections.interference.any(2).sum(1))

    def retract(self) -> None:
        """Say nothing of power errors and interferers."""
        self._decibels, self._interferers = [], []

    def result(self) -> Estimate:
        """With a note for each finding."""
        result = Estimate(**self._arrays, **self._receiver)  # type: ignore[arg-type]
        notes = [f"found and corrected {what}" for what in self._in_words(result)]
        if result.site_covariance is not None:
            powers = torch.linalg.eigvalsh(result.site_covariance).flip(0).cumsum(0)
            # Independent antennas of about equal power are no site to speak of.
            if result.site_covariance.triu(1).any() or powers[0] > 2 * powers[-1] / len(powers):
                count = int((powers < 0.9 * powers[-1]).sum()) + 1
                notes.append(
                    f"learned the site: {count} of its {len(powers)} directions hold 90% of the channels' power"
                )
        return replace(result, notes=tuple(notes))

    def _store(self, name: str, frames: slice, values: Tensor) -> None:
        if len(values) == self._capture.frames:
            self._arrays[name] = values
            return
        if name not in self._arrays:
            # In the block's own order in memory, so that nothing is transposed.
            axes = sorted(range(1, values.ndim), key=values.stride, reverse=True)
            whole = values.new_zeros(self._capture.frames, *(values.shape[axis] for axis in axes))
            self._arrays[name] = whole.movedim(list(range(1, values.ndim)), axes)
        self._arrays[name][frames] = values

    def _in_words(self, result: Estimate) -> list[str]:
        capture, found = self._capture, []
        if result.antenna_gains is not None:
            found.append(gains.described(result.antenna_gains, capture.array, self._numbers))
        if capture.band is not None:
            found += timing.described(result.delay_window, result.antenna_delays, capture.band)
        if result.dc_offset is not None:
            level = 10 * float((abs2(result.dc_offset).mean() / capture.input_power.mean()).log10())
            found.append(f"DC offsets at {level:.0f} dB of the input power")
        if result.frequency_offset is not None and result.active.any():
            cycles = result.frequency_offset[result.active] * frequency.span(capture)
            found.append(f"frequency offsets of {float(cycles.square().mean().sqrt()):.2f} cycles rms over the pilot")
        if self._decibels and len(decibels := torch.cat(self._decibels)):
            spread, centre = float(decibels.std(correction=0)), float(decibels.median())
            found.append(f"power errors of {spread:.1f} dB rms about {centre:+.1f} dB, fading included")
        if self._interferers:
            counts = torch.cat(self._interferers)
            frames = f"{int((counts > 0).sum())} of {capture.frames} frames"
            found.append(f"interference from up to {int(counts.max())} transmitters with unknown pilots, in {frames}")
        return found
