import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, Phase, settings
from spikeinterface.core import set_global_job_kwargs

pytest.register_assert_rewrite("helpers")
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """One worker waits once for umap-learn to compile, while the other compiles our kernels for both."""
    items.sort(key=lambda item: item.get_closest_marker("library_umap") is None)


@pytest.fixture(autouse=True)
def quiet_single_job():
    set_global_job_kwargs(n_jobs=1, progress_bar=False, chunk_duration="200s")  # saving pays for each chunk
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def quick_garbage_collections():
    """SpikeInterface collects after each chunk that it saves, which would visit every object of every library."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=["pseudosorter", "rt_sort", "cusp"])
def sorter(request):
    return request.param
