"""What each impairment costs, with and without adaptation, against the same frames on a perfect receiver."""

import time
import warnings
from dataclasses import dataclass, field

import unfolded_mm as um
from unfolded_mm.estimators.score import Score
from unfolded_mm.simulation.seeds import generator
from unfolded_mm.tables import table

POINTS = {"T=60, 3 bits": {"pilot_length": 60, "bits": 3}, "T=24, 2 bits": {"pilot_length": 24, "bits": 2}}
RANDOM = {"phase_error_deg": "random", "gain_error_db": 1}
CASES = {
    "none": ({}, 16),
    "none, one frame": ({}, 1),
    "10 degrees and 1 dB": ({"phase_error_deg": 10, "gain_error_db": 1}, 16),
    "random phases and 1 dB": (RANDOM, 16),
    "the same, one frame": (RANDOM, 1),
    "4 dead antennas": ({"dead_antennas": 4}, 16),
    "DC at -10 dB": ({"dc_offset_db": -10}, 16),
    "+-0.5 cycle": ({"frequency_offset_cycles": 0.5}, 16),
    "+-1 cycle": ({"frequency_offset_cycles": 1}, 16),
    "power errors of 8 dB": ({"power_error_db": 8}, 16),
    "3 interferers": ({"interferers": 3}, 16),
    "together": (RANDOM | {"dc_offset_db": -15, "frequency_offset_cycles": 0.3, "power_error_db": 3}, 16),
}


def impaired(seed: tuple[str, int]) -> tuple[dict, um.Capture]:
    """A capture at a random point with one to three random impairments, and its keys. One in six is OFDM."""
    rng = generator(*seed)

    def one_of(*values):
        return values[rng.integers(len(values))]

    faults = [
        {"phase_error_deg": one_of(5, 15, 40, "random"), "gain_error_db": one_of(0, 1, 3)},
        {"dead_antennas": one_of(1, 2, 4)},
        {"dc_offset_db": one_of(-20, -12, -5)},
        {"frequency_offset_cycles": one_of(0.15, 0.4, 1)},
    ]
    keys = {"antennas": one_of(32, 64, 64, 128), "bits": one_of(1, 2, 2, 3, 4), "snr_db": one_of(0, 10, 10, 20)}
    keys["channel"] = one_of("urban_macro_8", "urban_macro_15", "urban_micro", "suburban_macro", "clusters", "rician")
    if rng.integers(6):
        keys |= {"devices": one_of(100, 200), "pilot_length": one_of(30, 40, 60, 100)}
        keys["array_rows"] = one_of(1, 1, 1, 4)
        faults += [{"power_error_db": one_of(4, 8)}, {"interferers": one_of(1, 3), "interferer_db": one_of(0, 6)}]
    else:
        keys |= {"antennas": 32, "devices": 60, "pilot_length": one_of(2, 4, 6), "subcarriers": one_of(24, 48)}
        faults += [{"timing_advance": one_of(1e-6, -2e-6)}, {"antenna_delay": 1 / (keys["subcarriers"] * 30e3)}]
    for index in rng.permutation(len(faults))[: one_of(1, 1, 2, 3)]:
        keys |= faults[index]
    frames = one_of(1, 4, 8, 8)
    return keys | {"frames": frames}, um.simulate(um.Scenario(**keys), frames, rng)


@dataclass
class Tally:
    score: Score = field(default_factory=Score)
    seconds: float = 0.0


def impairments(frames: int = 64, first_seed: int = 0, name: str = "unfolded_plus", **scenario) -> None:
    warnings.simplefilter("ignore", um.EstimationWarning)
    estimator, rows = um.build_estimator(name), []

    def tally(keys, size, adapt):
        total = Tally()
        for seed in range(first_seed, first_seed + min(frames // size, frames // 2)):
            capture, start = um.simulate(um.Scenario(**scenario | keys), size, seed), time.process_time()
            result = um.estimate(capture, estimator, adapt=adapt)
            total.seconds += time.process_time() - start
            total.score += um.score(result, capture)
        return total

    for label, point in POINTS.items():
        perfect = {size: tally(point, size, "off") for size in (16, 1)}
        for case, (keys, size) in CASES.items():
            off, auto = (tally(point | keys, size, adapt) for adapt in ("off", "auto"))
            losses = (f"{each.score.nmse_db - perfect[size].score.nmse_db:.2f}" for each in (off, auto))
            ratios = (f"{auto.seconds / each.seconds:.2f}" for each in (off, perfect[size]))
            rows.append([label, case, *losses, f"{auto.score.fnr:.4f}", f"{auto.score.fpr:.4f}", *ratios])
    print(table(["", "", "dB lost, off", "auto", "FNR", "FPR", "time over off", "over perfect"], rows))
