import pytest

from panelmpl._divided import pilot, shuffle
from panelmpl._estimators import simulated_bias


@pytest.fixture
def small_parts(monkeypatch):
    """Make parts of about 3,000 rows, with a pilot and a simulation in proportion."""
    monkeypatch.setattr(shuffle, "PART_CELLS", 25 * 3000)
    monkeypatch.setattr(pilot, "PILOT_ROWS", 2000)
    monkeypatch.setattr(pilot, "PILOT_CLUSTERS", 100)
    monkeypatch.setattr(simulated_bias, "SAMPLED_ROWS", 1200)
    monkeypatch.setattr(simulated_bias, "_CHEAP_ROWS", 0)
    monkeypatch.setattr(simulated_bias, "_CLUSTERS_IN_TRIAL", 100)
