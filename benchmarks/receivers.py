"""What each impairment costs, with and without adaptation, against the same frames on a perfect receiver."""

import time
import warnings
from dataclasses import dataclass, field

import unfolded_mm as um
from unfolded_mm.estimators.score import Score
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
