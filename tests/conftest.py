import os

import pytest
from hypothesis import settings

# Some tests use two threads beside other tests, where idle threads that spin would take most of the time.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    # Many tests go outside the trained ranges on purpose. Those about warnings ask for them with pytest.warns.
    config.addinivalue_line("filterwarnings", "ignore::unfolded_mm.errors.EstimationWarning")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
