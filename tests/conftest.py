import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

import crossdesign as cd

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def trial():
    """The simulated trial on the paper's layout."""
    return cd.datasets.simulated_haemodialysis()
