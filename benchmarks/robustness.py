"""``unfolded_plus`` against ``mm`` at random points across the default training ranges."""

import statistics
import warnings

import unfolded_mm as um
from unfolded_mm.simulation.ranges import Ranges
from unfolded_mm.simulation.seeds import generator

POINTS, FRAMES, BEHIND_DB = 100, 4, 0.3


def robustness() -> None:
    warnings.simplefilter("ignore", um.EstimationWarning)
    gaps, redone = [], 0
    for point in range(POINTS):
        rng = generator("robustness", point)
        scenario = Ranges().draw(rng)
        capture = um.simulate(scenario, FRAMES, rng)
        plus, mm = (um.score(um.estimate(capture, name), capture) for name in ("unfolded_plus", "mm"))
        redone += plus.redone
        if plus.nmse_db is not None and mm.nmse_db is not None:
            gaps.append((plus.nmse_db - mm.nmse_db, scenario))
    worst, where = max(gaps, key=lambda gap: gap[0])
    print(f"NMSE of unfolded_plus less that of mm, at {len(gaps)} points of {FRAMES} frames ({redone} frames redone):")
    print(f"median {statistics.median(gap for gap, _ in gaps):+.2f} dB, worst {worst:+.2f} dB, at {where}")
    for channel in Ranges().channel:
        own = [gap for gap, scenario in gaps if scenario.channel == channel]
        behind = sum(gap > BEHIND_DB for gap in own)
        print(
            f"{channel}: {len(own)} points, median {statistics.median(own):+.2f}, worst {max(own):+.2f}, "
            f"{behind} over {BEHIND_DB}"
        )
