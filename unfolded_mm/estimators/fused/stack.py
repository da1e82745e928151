"""``UnfoldedMM.iterates`` for ``unfolded_plus`` on narrowband frames whose antennas are alike.

A single frame's time goes on calling torch, not on arithmetic, so here a layer makes as few calls as it can.
"""

import math
from collections.abc import Generator, Iterator
from itertools import islice

import numpy as np
import torch
from numpy import float32 as f32

from unfolded_mm.estimators.fused.denoiser import VALUES, judged
from unfolded_mm.estimators.fused.launch import LIGHT, Array, Frames, kernel
from unfolded_mm.estimators.fused.maths import at_least, clamp, sigmoid
from unfolded_mm.estimators.fused.networks import Weights, linear
from unfolded_mm.estimators.fused.residual import FRAME_VALUES, FusedResidual
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.unfolded.architecture import EXTENSIONS
from unfolded_mm.estimators.unfolded.denoiser import LLR_UNIT, MOST_CORRECTION, SURE
from unfolded_mm.estimators.unfolded.direct_wave import FIRST_WAVE_LAYER, near_frames
from unfolded_mm.estimators.unfolded.network import UnfoldedMM, layer_order
from unfolded_mm.estimators.unfolded.residual import MOST_ECHO
from unfolded_mm.estimators.unfolded.rules import FIRST_EXACT_LAYER, FIRST_FREE_DROP, clear_snr
from unfolded_mm.estimators.unfolded.schedule import MOST_VALUE
from unfolded_mm.estimators.working_set import RULED_OUT, Iterate, WorkingSet

# What is known of a row in a layer: its SNR over the grid's norm, its last log ratio, and then these parameters.
_ROW_VALUES = (*VALUES, "bias", "log_step", "log_echo", "momentum")
_BIAS, _LOG_STEP, _LOG_ECHO, _MOMENTUM = range(-4, 0)


def fused_iterates(network: UnfoldedMM, problem: Problem, repeats: int = 1) -> Iterator[Iterate]:
    """What ``network.iterates`` gives. That takes over wherever this file does not apply."""
    form, weights = network.architecture, None
    whole = type(network) is UnfoldedMM and form.prune and all(getattr(form, switch) for switch in EXTENSIONS)
    if problem.fused and whole and problem.capture.band is None and problem.antennas is None:
        weights = Weights.of(network.denoiser)
    done = 0 if weights is None else (yield from _layers(network, problem, weights, repeats))
    if done is not None:
        yield from islice(network.iterates(problem, repeats), done, None)


def _layers(
    network: UnfoldedMM, problem: Problem, weights: Weights, repeats: int
) -> Generator[Iterate, None, int | None]:
    """Returns how many layers were done, if it has to stop for a curved direct wave."""
    assert network.kernels is not None
    grid, snr, smoother = problem.grid, problem.snr, network.kernels(problem.grid, problem.snr)
    context, frame_context = network.schedule.context(problem)
    bases, slopes = (table.numpy() for table in network.schedule.tables(snr, _ROW_VALUES))
    frame_bases, frame_slopes = network.schedule.tables(snr, FRAME_VALUES)
    frame_values = frame_context[:, 0, 0] @ frame_slopes.mT + frame_bases[:, None]
    per_layer = frame_values.clamp(-MOST_VALUE, MOST_VALUE).contiguous().numpy()
    devices = WorkingSet(problem, data := FusedResidual(problem))
    x, previous, llr = problem.zeros(), problem.zeros(), torch.zeros_like(snr)

    for done, index in enumerate(layer_order(network.architecture.layers, repeats)):
        if index == FIRST_WAVE_LAYER and network.architecture.direct_wave and near_frames(x, llr, grid) is not None:
            return done
        y, known = np.empty(x.shape, f32), np.empty((*x.shape[::2], 2 + len(_ROW_VALUES)), f32)
        _begin(x, previous, snr, grid.norm, llr, contexts := context.numpy(), (slopes[index], bases[index]), known, y)
        u = data.descent(y, per_layer[index], index >= FIRST_EXACT_LAYER)
        _step(u, y, known, data.renewal, data.target)
        entries, rows = judged(y, u, 1 / data.measured, known, contexts, index, grid, smoother, weights)
        _finish(u, *entries, *rows, known, problem.log_odds, problem.capture.pilot_length, data.echo)

        previous, x, llr = x, torch.from_numpy(u), torch.from_numpy(rows[0])
        devices.record(llr)
        silent = llr < RULED_OUT
        if index < FIRST_FREE_DROP:
            noise = torch.from_numpy(data.measured).mean(-1, keepdim=True) * grid.norm
            silent &= snr / noise > clear_snr(problem.capture.antennas)
        x, previous, snr, llr, context = devices.rule_out(silent, x, previous, snr, llr, context)
        x, previous = devices.mask(x), devices.mask(previous)
        yield devices.iterate(x, previous)
    return None


@kernel(LIGHT)
def _begin(
    frames: Frames,
    x: Array,
    previous: Array,
    snr: Array,
    norm: float,
    llr: Array,
    context: Array,
    table: tuple[Array, Array],
    known: Array,
    y: Array,
) -> None:
    """Reads each row's parameters into ``known``, and extrapolates to ``y``."""
    for f in range(*frames):
        for k in range(x.shape[2]):
            row = known[f, k]
            row[0], row[1] = snr[f, 0, k, 0] / norm, llr[f, 0, k, 0]
            linear(table, context[f, 0, k], row[2:])
            for i in range(2, len(row)):
                row[i] = clamp(row[i], -MOST_VALUE, MOST_VALUE)
            momentum = math.tanh(row[_MOMENTUM])
            for part in range(2):
                for g in range(x.shape[3]):
                    at = f, part, k, g
                    y[at] = x[at] + momentum * (x[at] - previous[at])


@kernel(LIGHT)
def _step(frames: Frames, descent: Array, y: Array, known: Array, renewal: Array, target: Array) -> None:
    """Renews the ``target``, and turns ``descent`` into u, a step from y towards it."""
    for f in range(*frames):
        for k in range(y.shape[2]):
            step = math.exp(known[f, k, _LOG_STEP])
            for part in range(2):
                for g in range(y.shape[3]):
                    at = f, part, k, g
                    target[at] += renewal[f, g] * (y[at] + descent[at] - target[at])
                    descent[at] = y[at] + step * (target[at] - y[at])


@kernel(LIGHT // 4)
def _finish(
    frames: Frames,
    u: Array,
    logit: Array,
    adapting: Array,
    evidence: Array,
    correction: Array,
    known: Array,
    log_odds: float,
    symbols: int,
    echo: Array,
) -> None:
    """Turns ``u`` into the posterior mean and ``evidence`` into the log ratio, and sums the slopes into ``echo``."""
    _, _, rows, angles = u.shape
    for f in range(*frames):
        slopes, gains = np.zeros(angles, f32), np.empty(angles, f32)
        for k in range(rows):
            at = f, 0, k, 0
            learned = known[f, k, _BIAS] + MOST_CORRECTION * math.tanh(correction[at] / MOST_CORRECTION)
            evidence[at] = LLR_UNIT * math.asinh(evidence[at] / LLR_UNIT) + log_odds + learned
            active = sigmoid(at_least(evidence[at], -SURE))
            weight = f32(math.exp(known[f, k, _LOG_STEP] + known[f, k, _LOG_ECHO]) / symbols)
            for g in range(angles):
                gains[g] = gain = active * sigmoid(logit[f, 0, k, g])
                slopes[g] += weight * at_least(gain + gain * adapting[f, 0, k, g] * (f32(1) - gain), 0)
            for part in range(2):
                for g in range(angles):
                    u[f, part, k, g] *= gains[g]
        for g in range(angles):
            echo[f, g] = clamp(slopes[g], 0, MOST_ECHO)
