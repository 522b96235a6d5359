"""Compiling the engine's kernels in other processes, while a first run cleans the signal and detects its spikes.

numba compiles on one core, and keeps the result on disk. So each process runs some kernels on a tiny input, and the
run then only loads them. If a process fails, the run compiles those kernels itself.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ..core.jobs import Job
from ..core.kernels import is_cached
from ..signal.peaks import Peaks
from ..signal.whitening import Whitening
from .bank import DRIFT_RANK, Bank
from .learning.features import Variation
from .learning.modes import Scale
from .learning.sample import Extent
from .learning.score import Spikes, gain_of_two
from .learning.totals import ChunkSignals, add_spikes, new_totals
from .matching.drifting import DriftingBank
from .matching.matcher import Matcher
from .matching.pursuit import pursue
from .matching.rules import make_rules
from .matching.units import UnitSpikes
from .window import Window

_RATE_HZ = 20_000.0


def compile_splitting() -> None:
    rng = np.random.default_rng(0)
    Variation(rng.normal(size=(20, 2, 8)), mean=np.ones((2, 8))).features()
    times = 1000.0 * np.arange(20)
    first, second = (Spikes(rng.normal(9 * side, 1, (10, 2)), times[side::2], times[side::2], 10) for side in (0, 1))
    gain_of_two(first, second, both_times=times, scale=Scale(size=10.0, same_footprint=1.0, rate_hz=_RATE_HZ))


def _compile_matching() -> None:
    window = Window(_RATE_HZ, matched_after_ms=1.0, after_ms=2.0)
    rules = make_rules(
        window, hop=20, look_ahead=20, settle_ms=1.0, min_gain=1.0, residual_threshold=1.0, follow_drift=False
    )
    support = np.zeros((1, 1), np.int64)
    bank = Bank(
        waveforms=np.ones((1, 1, window.length), np.float32),
        support=support,
        basis=np.zeros((1, DRIFT_RANK, window.length), np.float32),
        drift=np.zeros((1, 1, 1, DRIFT_RANK), np.float32),
        amplitude_spread=np.ones(1),
        rates_hz=np.ones(1),
        typical_residual=np.ones(1),
        units=support[0],
        lags=support[0],
    )
    packed = DriftingBank(bank, np.ones(1), rules).at_start
    matcher = Matcher(packed, rules)
    peaks = Peaks(times=support[0], channels=support[0], sizes=np.ones(1))
    spikes = matcher.push(np.zeros((1, rules.hop), np.float32), samples=rules.hop, peaks=peaks)
    UnitSpikes(bank, packed, rules)(spikes)

    ones = np.ones((1, 1), np.float32)
    whitening = Whitening(temporal=ones, neighbours=support, spatial=ones, variance=ones[0])
    extent = Extent(window, support, max_feature_channels=1, high_pass_hz=1.0, whitening=whitening)
    totals = new_totals(extent, main_channels=support[0])
    signals = ChunkSignals(
        residual=matcher.residual,
        residual_origin=0,
        channel_count=1,
        keyframes=support[0],
        shapes=packed.shapes,
        sizes=packed.sizes,
        ranks=support[0],
        references=bank.waveforms,
    )
    add_spikes(totals, spikes, signals, rules, totals.no_template)


PARTS = {"splitting": compile_splitting, "matching": _compile_matching}


@contextmanager
def precompiling(job: Job) -> Iterator[None]:
    """On the job's spare cores, unless an earlier run has done it. `job.wait_for_compilers` waits for them."""
    count = 0 if is_cached(pursue) else min(job.threads - 1, len(PARTS))
    with ExitStack() as running:
        for index in range(count):
            command = [sys.executable, "-m", __name__, *list(PARTS)[index::count]]
            process = subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=subprocess.DEVNULL)
            running.enter_context(process)
            running.callback(process.kill)
            job.compilers.append(process)
        yield
        job.compilers.clear()


if __name__ == "__main__":
    for part in sys.argv[1:]:
        PARTS[part]()
