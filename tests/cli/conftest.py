import pytest
from matplotlib.figure import Figure


@pytest.fixture(autouse=True)
def undrawn_figures(monkeypatch):
    """Drawing takes most of a short run's time, and tests/evaluation covers it."""
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)
