"""The pilot side of the measurement operator for OFDM. Its matrix is never formed, only its two factors.

A row of x is one mode of one device in one block, in that order from the slowest: K = N B L. A slot is one place of
one symbol, T B W in all. A row reaches a slot by its mode's response there, times the device's pilot.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import torch
from torch import Tensor

from unfolded_mm.errors import InputError
from unfolded_mm.system.modes import Modes
from unfolded_mm.system.operator import Operator, Pilots, placed
from unfolded_mm.system.planes import abs2, chirps, per_frame, to_complex, to_planes
from unfolded_mm.system.slots import Slots

# Responses are worked out for this many complex entries at a time.
_AT_ONCE = 2**20
# A mode that a device's pilots show with less than this share of its energy is left out.
_UNSEEN = 1e-7
# Power iteration comes to lambda_max from below. After this many steps it is within this factor.
_PROBES, _STEPS, _MARGIN = 4, 12, 1.12


@dataclass(frozen=True, eq=False)
class WidebandOperator(Operator):
    """Multiplication by the matrix from rows to slots, whose columns have unit length.

    Attributes:
        pilots: complex [F or 1, B, W, T, N].
        shapes: each row's response in its block, complex [F or 1, B, N, W, L].
        slots: how the slots are laid out.
        shares: each row's energy at each place of its block, [F or 1, B, N, W, L]. None if all slots are alike.
    """

    pilots: Tensor
    shapes: Tensor
    slots: Slots
    shares: Tensor | None

    @property
    def modes(self) -> int:
        return self.shapes.shape[1] * self.shapes.shape[4]

    @property
    def devices(self) -> int:
        return self.shapes.shape[2] * self.modes

    @property
    def symbols(self) -> int:
        return self.pilots.shape[3] * len(self.slots.modes.places)

    def apply(self, x: Tensor) -> Tensor:
        return to_planes(self.send(to_complex(x)))

    def adjoint(self, residual: Tensor) -> Tensor:
        return to_planes(self.match(to_complex(residual)))

    def send(self, rows: Tensor) -> Tensor:
        """``apply`` on complex ``rows`` [F, K, G]."""
        (pilots, shapes), rows = self._factors(len(rows)), self._by_block(rows)
        parts = [pilots[part] @ (shapes[part] @ rows[part]).transpose(1, 2) for part in self._parts(rows)]
        return self.slots.rotated(torch.cat(parts).unflatten(0, (len(rows), -1)).permute(0, 3, 1, 2, 4)).flatten(1, 3)

    def match(self, residual: Tensor) -> Tensor:
        """``adjoint`` on complex ``residual`` [F, slots, G]."""
        pilots, shapes = self._factors(len(residual))
        places = self.slots.rotated_back(self._by_place(residual)).permute(0, 2, 3, 1, 4).conj().resolve_conj()
        # (A^T conj(r))* spares conjugating the larger factors.
        parts = [shapes[part].mT @ (pilots[part].mT @ places[part]).transpose(1, 2) for part in self._parts(places)]
        return torch.cat(parts).unflatten(0, (len(places), -1)).transpose(1, 2).flatten(1, 3).conj().resolve_conj()

    def blocks(self) -> tuple[Tensor, Tensor]:
        counts = self.devices, self.pilots.shape[1:4].numel()
        rows, slots = (torch.arange(count, device=self.pilots.device)[None, :, None] for count in counts)
        return self._by_block(rows)[0].flatten(1), self._by_place(slots)[0].transpose(0, 1).flatten(1)

    def block(self, index: int) -> Tensor:
        entries = self.pilots[:, index].transpose(1, 2)[..., None] * self.shapes[:, index].transpose(1, 2)[:, None]
        entries = entries.flatten(3)
        return (entries if self.slots.basis is None else self.slots.basis[:, :, index].mH @ entries).flatten(1, 2)

    def select(self, frames: Tensor) -> "WidebandOperator":
        def chosen(values: Any) -> Any:
            return values if values is None or len(values) == 1 else values[frames]

        slots = replace(self.slots, basis=chosen(self.slots.basis), loads=chosen(self.slots.loads))
        return WidebandOperator(chosen(self.pilots), chosen(self.shapes), slots, chosen(self.shares))

    def cheap_gram(self) -> None:
        return None

    def pooled(self, values: Tensor) -> Tensor:
        if self.shares is None:
            return super().pooled(values)
        return (
            values.sum(1).unflatten(1, (self.pilots.shape[3], -1)).mean(1).repeat(1, self.pilots.shape[3], 1)[:, None]
        )

    def slot_sums(self, values: Tensor) -> Tensor:
        if self.shares is None:
            return super().slot_sums(values)
        symbols = self.pilots.shape[3]
        sums = self.shares.transpose(2, 3).flatten(3) @ self._by_block(values[:, 0]).flatten(2, 3)
        return (sums / symbols).flatten(1, 2).repeat(1, symbols, 1)[:, None]

    def row_means(self, values: Tensor) -> Tensor:
        if self.shares is None or values.shape[2] == 1:
            return values.mean(2, keepdim=True)
        means = self.shares.transpose(2, 3).flatten(3).mT @ self._by_place(values[:, 0]).mean(1)
        return means.unflatten(2, (self.shapes.shape[2], -1)).transpose(1, 2).flatten(1, 3)[:, None]

    def spectrum(self, used: Tensor) -> tuple[Tensor, Tensor]:
        """For the columns ``used`` [F, 1, K, 1]: a bound on lambda_max(A^H A), and roughly ||A^H A||_F^2, both [F]."""
        mask = used[:, 0].to(self.pilots.real.dtype)
        probes = chirps((self.devices, _PROBES), self.pilots) * mask
        gains = []
        for _ in range(_STEPS):
            probes = self.match(self.send(probes / _length(probes))) * mask
            gains.append(_length(probes)[:, 0])
        return (_MARGIN * gains[-1].amax(1)).clamp_min(1), gains[0].square().mean(1) * mask.sum((1, 2))

    def curvature_bound(self, used: Tensor) -> Tensor:
        return self.spectrum(used)[0].detach()

    def restrict(self, devices: Tensor) -> "WidebandOperator":
        """The columns ``devices`` [F, K'] of each frame, which are all the rows of some devices."""
        kept = devices[:, :: self.modes] // self.modes
        shares = None if self.shares is None else _take(self.shares, kept, 2)
        return replace(self, pilots=_take(self.pilots, kept, 4), shapes=_take(self.shapes, kept, 2), shares=shares)

    def _by_block(self, rows: Tensor) -> Tensor:
        """[F, K, G] as [F, B, N, L, G]."""
        _, blocks, devices, _, modes = self.shapes.shape
        return rows.unflatten(1, (devices, blocks, modes)).transpose(1, 2)

    def _by_place(self, slots: Tensor) -> Tensor:
        """[F, slots, G] as [F, T, B, W, G]."""
        return slots.unflatten(1, (-1, *self.pilots.shape[1:3]))

    def _parts(self, like: Tensor) -> list[tuple[int, slice]]:
        """Each frame's blocks, a few at a time."""
        _, blocks, devices, width, _ = self.shapes.shape
        step = max(_AT_ONCE // (devices * width * like.shape[-1]), 1)
        return list(product(range(len(like)), (slice(start, start + step) for start in range(0, blocks, step))))

    def _factors(self, frames: int) -> list[Tensor]:
        """``pilots`` and ``shapes``, for each of so many ``frames``."""
        return [factor.expand(frames, *factor.shape[1:]) for factor in (self.pilots, self.shapes)]


class WidebandPilots(Pilots):
    """The pilots of OFDM, with B L rows to a device. Its modes are rotated so that its own columns are orthogonal."""

    slots: Slots
    operator: WidebandOperator
    bursty = False  # its slots' ``crest`` says so

    def __init__(self, symbols: Tensor, gains: Tensor, modes: Modes, lags: Tensor | None = None) -> None:
        """From ``symbols`` [F or 1, N, T, P], ``gains`` [N] or [F, N], and the ``lags`` of ``Slots``."""
        self._symbols, self._gains, self._modes = symbols, torch.atleast_2d(gains), modes
        responses = modes.responses.to(symbols.device)
        pilots = modes.to_blocks(symbols.permute(0, 3, 2, 1), 1).unflatten(1, responses.shape[:2])
        sent = abs2(pilots.detach()).sum(3).mT.double()
        # Each device's Gram matrix over its modes, [F or 1, B, N, L, L]. Any basis gives the same signal, so the
        # gradient need not pass through the choice of one.
        products = responses.conj()[..., None] * responses[:, :, None]
        gram = torch.einsum("fbnw,bwij->fbnij", sent.to(responses), products)
        energy, rotation = (part.flip(-1) for part in torch.linalg.eigh(gram))
        seen = energy > _UNSEEN * energy.amax((1, 3), keepdim=True)
        self._lengths = (energy * seen).sqrt()
        scale = seen / torch.where(seen, self._lengths, 1)
        shapes = responses.to(symbols)[:, None] @ (rotation * scale[..., None, :]).to(symbols)
        self.energy = (self._lengths.square() * self._gains[:, None, :, None]).transpose(1, 2).flatten(1)
        slots, shares = Slots.of(modes, pilots.detach(), shapes, self._gains.detach(), lags)
        self.operator = WidebandOperator(pilots, shapes, slots, shares)
        self.modes, self.block_modes, self.slots = modes.count, responses.shape[2], slots

    @property
    def matrix(self) -> Tensor:  # type: ignore[override]
        raise InputError("an OFDM capture has no pilot matrix: use the pilots' send and match, or a narrowband capture")

    def select(self, frames: slice | Tensor) -> "WidebandPilots":
        if len(self.energy) == 1:
            return self
        symbols, gains = (part if len(part) == 1 else part[frames] for part in (self._symbols, self._gains))
        return WidebandPilots(symbols, gains, self._modes, self.slots.lags)

    @cached_property
    def curvature(self) -> Tensor:
        return self._spectrum[0]

    @cached_property
    def coherence(self) -> Tensor:
        return self._crowding.clamp_max(1)

    @property
    def length(self) -> Tensor:
        return self.operator.symbols / per_frame(self._crowding.clamp_min(1))

    @cached_property
    def uniform_step(self) -> Tensor:
        """Each row's energy over a bound on lambda_max(P^H P)."""
        return (self.energy / self.energy.amax(1, keepdim=True)).to(self.curvature) / self.curvature[:, None]

    def send(self, rows: Tensor) -> Tensor:
        return self.operator.send(rows)

    def match(self, residual: Tensor) -> Tensor:
        return self.operator.match(residual)

    def slot_sums(self, values: Tensor) -> Tensor:
        return self.operator.slot_sums(values[:, None])[:, 0]

    def row_means(self, values: Tensor) -> Tensor:
        return self.operator.row_means(values[:, None])[:, 0]

    def channels(self, coefficients: Tensor, rows: Tensor | None) -> Tensor:
        _, blocks, count, _, modes = self.operator.shapes.shape
        devices = torch.arange(count, device=coefficients.device).expand(len(coefficients), -1)
        devices = devices if rows is None else rows[:, :: self.modes] // self.modes
        shapes, lengths = _take(self.operator.shapes, devices, 2), _take(self._lengths, devices, 2)
        weighted = coefficients.unflatten(1, (-1, blocks, modes)).transpose(1, 2) * lengths[..., None].to(shapes.real)
        responses = self._modes.from_blocks((shapes @ weighted).transpose(1, 2).flatten(2, 3), 2)
        responses = responses if self.slots.lags is None else responses * self.slots.lags
        return placed(responses, None if rows is None else devices, count).permute(0, 3, 1, 2)

    def coefficients(self, channels: Tensor) -> Tensor:
        """The inverse of ``channels``, [F, K, M]: the modes that give the same signal as nearly as any can."""
        pilots, shapes = self.operator.pilots, self.operator.shapes
        scale = (self._lengths > 0) / self._lengths.clamp_min(1e-300)
        duals = (shapes * abs2(pilots).sum(3).mT[..., None] * scale[..., None, :].to(shapes.real)).mH
        responses = channels.permute(0, 2, 3, 1)
        responses = responses if self.slots.lags is None else responses * self.slots.lags.conj()
        places = self._modes.to_blocks(responses, 2).unflatten(2, pilots.shape[1:3])
        return (duals.transpose(1, 2) @ places).flatten(1, 3)

    def _first_block(self) -> Tensor:
        return self.operator.select(self.energy.new_zeros(1).long()).block(0)[0]

    @cached_property
    def _crowding(self) -> Tensor:
        """The mean squared correlation of two columns, times the slots."""
        rows = self.operator.devices
        cross = self._spectrum[1] - (self._lengths > 0).sum((1, 2, 3))
        return cross.clamp_min(0) * self.operator.symbols / max(rows * (rows - 1), 1)

    @cached_property
    @torch.no_grad()
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        return self.operator.spectrum((self._lengths > 0).transpose(1, 2).flatten(1)[:, None, :, None])


def _length(probes: Tensor) -> Tensor:
    return abs2(probes).sum(1, keepdim=True).sqrt().clamp_min(1e-20)


def _take(values: Tensor, devices: Tensor, dim: int) -> Tensor:
    """Pick ``devices`` [F, N'] along ``dim`` from each frame of ``values`` [F or 1, ...]."""
    frames = values.expand(len(devices), *values.shape[1:])
    return torch.stack([frame.index_select(dim - 1, kept) for frame, kept in zip(frames, devices, strict=True)])
