"""Orthogonal least squares, against trying every pilot."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_mm.checking.pursuit import pursue


class Reads(TorchDispatchMode):
    """Counts the values that are read back, each of which would stall an accelerator."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.count += "_local_scalar_dense" in str(function)
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize("active", [0, 3, 7, 8, 20])
def test_it_picks_as_brute_force_does_and_seldom_reads_a_value(active):
    generator = torch.Generator().manual_seed(0)
    pilots, gains = (torch.randn(*shape, dtype=torch.cdouble, generator=generator) for shape in ((60, 25), (25, 9)))
    pilots /= pilots.norm(dim=0)
    samples = pilots[:, :active] @ gains[:active]
    with Reads() as reads, torch.device("meta"):
        taken, shares = pursue(samples[None], pilots.T[None], 24, 0)
    taken, shares = taken[shares > 0], shares[shares > 0].tolist()

    def left(devices):
        basis = torch.linalg.qr(pilots[:, devices]).Q
        return float((samples - basis @ (basis.mH @ samples)).abs().square().sum())

    assert sorted(taken.tolist()) == list(range(active)) and reads.count <= 5
    for step, share in enumerate(shares):
        earlier = taken[:step].tolist()
        best = min(left([*earlier, device]) for device in range(25) if device not in earlier)
        assert share == pytest.approx(1 - best / left(earlier))
