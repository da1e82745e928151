"""``genie`` is told the true covariances, and so is a bound, on every channel model."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch

import unfolded_mm as um
from tests.helpers import RING, scored, small
from unfolded_mm.estimators.standard import Standard
from unfolded_mm.simulation.scenario import CHANNELS

MODELS = [name for name in CHANNELS if name not in ("uma", "umi") or find_spec("sionna")]
SHUFFLED = np.outer(np.random.default_rng(0).permutation(24), [0, 0.5, 0])
PANELS = {"antenna_positions": RING, "antenna_panel": np.arange(24) % 2, "antenna_polarisation": np.arange(24) // 12}


@pytest.mark.parametrize("channel", MODELS)
def test_it_is_a_bound(channel):
    capture = small(4, channel=channel, bits=2)
    best = min(scored(capture, name, check=False).nmse_db for name in ("unfolded_plus", "angular_gamp"))
    assert scored(capture, "genie", adapt="off", check=False).nmse_db < best + 0.05


@pytest.mark.parametrize(
    ("channel", "changes"),
    [
        ("rician", {}),
        ("rician", {"array_rows": 4, "power_error_db": 6}),
        ("rician", {"antenna_positions": SHUFFLED}),
        ("rician", PANELS),
        ("urban_micro", PANELS),
        ("near_field", {}),
        ("shared_angles", {}),
        ("irregular", {}),
    ],
)
def test_the_covariances_whiten_the_channels(channel, changes):
    """E[h^H (C + e I)^-1 h] = tr C (C + e I)^-1. With a small e, power where C has none shows at once."""
    for seed in range(12 if channel == "irregular" else 2):
        capture = Standard.of(small(3, seed, channel=channel, activity=0.9, **changes)).capture
        covariances = capture.rays.select(capture.s).covariance(capture.array, torch.complex128)
        channels = capture.H.mT[capture.s].cdouble()[..., None]
        inverse = torch.linalg.inv(covariances + 1e-3 * torch.eye(24))
        ratio = (channels.mH @ inverse @ channels).sum().real / (inverse * covariances.mT).sum().real
        assert float(ratio) == pytest.approx(1, abs=0.15)


def test_it_takes_interferers_as_devices_of_which_it_knows_nothing():
    capture = small(3, channel="clusters", interferers=1)
    assert any("interference" in note for note in um.estimate(capture, "genie", check=False).notes)
    assert scored(capture, "genie", check=False).nmse_db < scored(capture, "unfolded_plus", check=False).nmse_db
