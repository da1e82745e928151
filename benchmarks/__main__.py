"""python -m benchmarks [PART ...]. With no parts, the first four, which need no C++ compiler and time things.

python -m benchmarks release [GROUP ...] compares accuracy with the last release's: see release.py.
"""

import sys

import torch

from benchmarks.convergence import convergence
from benchmarks.fit import fit
from benchmarks.mismatch import mismatch
from benchmarks.ofdm import ofdm
from benchmarks.receivers import impairments
from benchmarks.release import release
from benchmarks.robustness import robustness
from benchmarks.scale import scale
from benchmarks.speed import compiled, dense, throughput

PARTS = {
    part.__name__: part
    for part in (throughput, convergence, dense, scale, robustness, mismatch, impairments, fit, ofdm, compiled)
}

if __name__ == "__main__" and sys.argv[1:2] == ["release"]:
    release(sys.argv[2:])
elif __name__ == "__main__":
    chosen = sys.argv[1:] or list(PARTS)[:4]
    if not PARTS.keys() >= set(chosen):
        sys.exit(f"choose among {', '.join(PARTS)}, or give release alone")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in chosen:
        print(f"\n{name}")
        PARTS[name]()
