"""A first run's helpers must compile the very kernels that the run then needs, or they would only use up a core."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
from numba.core.dispatcher import Dispatcher
import spikeinterface_ml as ml
from spikeinterface_ml.simulation import cells
from spikeinterface_ml.units.precompile import PARTS

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("spikeinterface_ml.units.")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    return {kernel.__name__: len(kernel.signatures) for kernel in kernels if kernel.stats.cache_path}

for part in PARTS.values():
    part()
ahead = {name: count for name, count in loaded().items() if count}
assert {"pursue", "add_spikes", "fit_modes", "principal_features"} <= set(ahead), ahead
recording, _ = cells.synapse(0).recorded()
ml.fit("rt_sort", recording, progress_bar=False).sort(recording)
assert ahead == {name: loaded()[name] for name in ahead}, loaded()
"""


def test_a_fit_needs_no_other_variants_than_the_helpers_compile():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)


@pytest.mark.whole_system
def test_a_first_run_with_two_jobs_loads_the_matcher_that_its_helper_compiled(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    script = """
import spikeinterface_ml as ml
from spikeinterface_ml.core.jobs import available_cores
from spikeinterface_ml.simulation import cells
from spikeinterface_ml.units.matching.pursuit import pursue
assert len(ml.fit("rt_sort", cells.synapse(0).recorded()[0], n_jobs=2, progress_bar=True).unit_ids) == 3
assert bool(pursue.stats.cache_hits) == (available_cores() > 1)
"""
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    result = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True)
    assert "compiling, in the first run only" in result.stderr
