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


@pytest.fixture(autouse=True)
def quiet_single_job():
    set_global_job_kwargs(n_jobs=1, progress_bar=False, chunk_duration="200s")  # saving syncs each chunk to disk
    yield
    plt.close("all")


@pytest.fixture(params=["pseudosorter", "rt_sort", "cusp"])
def sorter(request):
    return request.param
