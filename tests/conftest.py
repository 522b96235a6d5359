import gc
import os
import tempfile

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


def pytest_configure(config):
    """The workers inherit one folder for `helpers.fitted`."""
    if not hasattr(config, "workerinput"):
        models = tempfile.TemporaryDirectory()
        config.add_cleanup(models.cleanup)
        os.environ["FITTED_MODELS"] = models.name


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
