"""Settings shared by the tests and the docstring examples."""

import gc
import os

import pytest

# Both are read on import. The workers already fill the cores, so further threads only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"


def pytest_collection_finish():
    # Searching the loaded libraries for garbage would take a tenth of the tests' time.
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")
