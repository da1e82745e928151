"""Saving any estimator, and building it again from the caller's words."""

import sys
from pathlib import Path

import pytest
import torch

import unfolded_mm as um
from tests.helpers import small
from tests.training import own
from unfolded_mm.io.weights import shipped_weights

OWN = own.__name__


@pytest.mark.parametrize(("name", "settings"), [("Net", {"width": 3}), ("Deeper", {})])
def test_any_estimator_comes_back_from_its_file(name, settings):
    model = getattr(own, name)(**settings).eval()
    um.save_weights(model, "w.safetensors")
    again = um.build_estimator(f"{OWN}.{name}", weights="w.safetensors", **settings)
    torch.testing.assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)
    capture = small().without_truth()
    assert torch.equal(again(capture).llr, model(capture).llr)


def test_a_shipped_model_comes_back_as_it_ran():
    um.save_weights(model := um.build_estimator("unfolded_plus", fused=False), "w.safetensors")
    again = um.build_estimator("unfolded_plus", weights="w.safetensors", fused=False)
    assert (again.ranges, again.shortcuts) == (model.ranges, model.shortcuts)
    assert torch.equal(again(small()).channels, model(small()).channels)


def test_a_constructor_that_hands_its_weights_on_still_gets_them():
    um.save_weights(um.UnfoldedMM(seed=3), "w.safetensors")
    inner = um.build_estimator(f"{OWN}.Wrapper", weights="w.safetensors").inner
    torch.testing.assert_close(inner.network.state_dict(), um.UnfoldedMM(seed=3).state_dict())


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        (f"{OWN}.Other", {"weights": "net.safetensors"}, f"is for the estimator {OWN}.Net, not Other"),
        ("unfolded", {"weights": "net.safetensors"}, f"give estimator={OWN}.Net"),
        (f"{OWN}.Net", {"weights": "net.safetensors", "width": 5}, "size mismatch for detector.0.weight"),
        (f"{OWN}.Net", {"weights": shipped_weights("unfolded")}, "is for the estimator UnfoldedMM, not Net"),
        (f"{OWN}.Nett", {}, "has no class or function Nett"),
        ("nowhere.Net", {}, "No module named 'nowhere'"),
        ("collections.Counter", {}, "is not a torch.nn.Module"),
        ("unfolded_plus", {"prior": "Prior"}, "give its module too"),
        ("unfolded_plus", {"prior": own.Prior}, "give an instance"),
    ],
)
def test_a_wrong_class_gets_one_line(name, settings, cause):
    um.save_weights(own.Net(), "net.safetensors")
    with pytest.raises(um.InputError, match=cause) as error:
        um.build_estimator(name, **settings)
    assert "\n" not in str(error.value)


def test_a_file_causes_no_import_and_a_modules_own_error_is_left_alone(monkeypatch):
    Path("planted.py").write_text("import not_installed")
    monkeypatch.syspath_prepend(Path.cwd())
    um.save_weights(type("Net", (own.Net,), {"__module__": "planted"})(), "w.safetensors")
    with pytest.raises(um.InputError, match=r"is for the estimator planted\.Net"):
        um.estimate(small(), weights="w.safetensors")
    assert "planted" not in sys.modules
    with pytest.raises(ModuleNotFoundError, match="not_installed"):
        um.build_estimator("planted.Net")
