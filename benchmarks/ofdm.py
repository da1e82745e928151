"""OFDM: the operator beside a dense matrix, its growth with the subcarriers, and subcarriers that are independent."""

import time
import warnings
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

import unfolded_mm as um
from benchmarks.scale import _alone, _peak_mib
from benchmarks.timing import medians
from unfolded_mm.simulation.channels import Links, scaled
from unfolded_mm.simulation.seeds import complex_normal
from unfolded_mm.simulation.tones import Tones
from unfolded_mm.system.modes import modes_of
from unfolded_mm.tables import table

POINT = um.Scenario(antennas=64, pilot_length=4, bits=2, subcarriers=48, timing_error=1e-6)
# The dense form takes only the strongest modes, which makes it faster.
_DENSE_MODES = 7


def ofdm() -> None:
    warnings.simplefilter("ignore", um.EstimationWarning)
    _beside_dense()
    rows = [[str(subcarriers), _alone(_at_scale, subcarriers)] for subcarriers in (78, 156, 312, 624)]
    print(table(["subcarriers, N=1000", "CPU seconds a frame, peak MiB, NMSE dB"], rows))
    _independent()


def _beside_dense() -> None:
    scenario = replace(POINT, channel="uma") if find_spec("sionna") else POINT
    capture, model = um.simulate(scenario, 16), um.build_estimator("unfolded_plus")
    jobs = {"operator": partial(model, capture), "dense matrix": partial(_dense, model, capture)}
    with torch.no_grad():
        seconds = medians(jobs, 3)
        rows = [[name, f"{1e3 * seconds[name] / 16:.0f}", *_scores(job(), capture)] for name, job in jobs.items()]
    print(table([str(scenario.channel), "ms a frame", "NMSE dB", "FNR", "FPR"], rows))


def _dense(model: um.Estimator, capture: um.Capture) -> um.Estimate:
    """Each mode as a narrowband device, whose pilot is the IDFT of the device's times the mode."""
    responses = modes_of(capture.band).responses[0, :, :_DENSE_MODES].T.to(capture.R)
    pilots = capture.band.to_samples(capture.D[:, None] * responses[:, None]).flatten(2).flatten(0, 1)
    gains = capture.g.repeat_interleave(_DENSE_MODES)
    modes = model(capture.updated(R=capture.samples, D=pilots, g=gains, band=None).without_truth())
    channels = modes.channels.unflatten(2, (-1, _DENSE_MODES)) @ responses
    llr = (channels.abs().square().mean((1, 3)) / 0.1 + 1e-9).log()
    return um.Estimate(channels, llr > 0, llr)


def _at_scale(subcarriers: int) -> str:
    warnings.simplefilter("ignore", um.EstimationWarning)
    capture = um.simulate(replace(POINT, subcarriers=subcarriers, devices=1000, activity=0.02))
    torch.set_num_threads(1)
    um.estimate(um.simulate(POINT))
    start = time.process_time()
    result = um.estimate(capture)
    return f"{time.process_time() - start:.1f}, {_peak_mib()}, {um.score(result, capture).nmse_db:.1f}"


def on_grid_paths(rng: np.random.Generator, links: int, array: tuple[int, int], tones: Tones) -> Links:
    """8 to 14 paths on different DFT bins, with gains that are independent from one subcarrier to the next."""
    antennas, paths = array[1], rng.integers(8, 15, (links, 1))
    used = rng.permuted(np.tile(np.arange(antennas), (links, 1)), axis=1) < paths
    angular: Tensor = scaled(complex_normal(rng, links, antennas, len(tones.frequencies)), used / paths)
    return Links(torch.fft.fft(angular, dim=1))


def _independent() -> None:
    sizes = {"antennas": 16, "devices": 500, "pilot_length": 40, "subcarriers": 16, "max_delay": 1 / 30e3}
    others = {"pilots": "gaussian", "snr_db": 30, "snr_reference": "total", "bits": None, "frequency_domain": True}
    capture = um.simulate(um.Scenario(**sizes, **others, channel=on_grid_paths), 16)
    rows = [
        [name, *_scores(um.estimate(capture, name, adapt="off", check=False), capture)]
        for name in ("unfolded_plus", "hygamp", "oracle")
    ]
    print(table(["independent subcarriers", "NMSE dB", "FNR", "FPR"], rows))


def _scores(result: um.Estimate, capture: um.Capture) -> list[str]:
    score = um.score(result, capture)
    return [f"{score.nmse_db:.1f}", f"{score.fnr:.4f}", f"{score.fpr:.4f}"]
