"""LISTA and LAMP."""

import pytest
import torch

import unfolded_mm as um
from tests.helpers import distance, scored

SIZES = {"antennas": 8, "devices": 30, "pilot_length": 16, "bits": 2, "channel": "rayleigh"}
POINT = um.Scenario(**SIZES, pilots="zadoff_chu")


@pytest.mark.parametrize("kind", [um.LISTA, um.LAMP])
def test_a_trained_rival_nears_the_oracle_and_keeps_to_its_pilots(kind):
    quick = {"validation_points": 1, "trainer": {"enable_progress_bar": False}}
    um.train(model := kind(layers=5), POINT, steps=50, learning_rate=0.05, **quick)
    um.save_weights(model, "w.safetensors")
    test = um.simulate(POINT, 32, seed=1)
    # Rayleigh channels have no structure but their activity, so linear MMSE that knows it is about the best.
    assert scored(test, None, weights="w.safetensors").nmse_db < scored(test, "oracle").nmse_db + 1
    layers = list(model.trace(test))
    assert len(layers) == 5 and torch.equal(layers[-1].channels, model(test).channels)
    for other in (SIZES, SIZES | {"devices": 20, "pilots": "zadoff_chu"}):
        with pytest.raises(um.InputError, match="pilots of its training, and these differ"):
            um.estimate(um.simulate(um.Scenario(**other)), model)


@pytest.mark.parametrize("kind", [um.LISTA, um.LAMP])
def test_bussgangs_gain_undoes_any_scale_of_the_levels(kind):
    test, model = um.simulate(POINT, 2), kind(layers=3)
    known = {"thresholds": test.thresholds, "input_power": test.input_power}
    relabelled = um.Capture(7 * test.R, test.D, test.g, test.noise_var, levels=7 * test.levels, **known)
    assert distance(model(relabelled).channels.detach(), model(test).channels.detach()) < 1e-4


def test_an_untrained_rival_is_not_offered_by_name():
    with pytest.raises(um.InputError, match="train it with model=lamp"):
        um.build_estimator("lamp")
