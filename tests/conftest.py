from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from lowrank.sparse.accelerator import accelerator

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=1000, derandomize=False)
settings.load_profile("quick")


@pytest.fixture
def outside_data():
    """Meshes and matrices from other projects, which are not ours to distribute."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data is not beside this checkout")
    return folder


@pytest.fixture
def compiled_loops(monkeypatch):
    """Makes numba take all the work that it can, and collects the names of the loops that ran."""
    names, run = set(), accelerator.run

    def recorded(name, *arguments):
        assert run(name, *arguments)
        names.add(name)
        return True

    monkeypatch.setattr(accelerator, "is_large", lambda work: True)
    monkeypatch.setattr(accelerator, "has_paid_off", lambda work: True)
    monkeypatch.setattr(accelerator, "run", recorded)
    return names
