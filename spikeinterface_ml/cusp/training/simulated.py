"""Training on the simulator."""

import numpy as np
from spikeinterface.core import NumpyRecording

from ...core.jobs import Job
from ...signal.filters import filter_clean
from ...signal.geometry import Layout
from ...signal.noise_scale import MAD_TO_SIGMA
from ...signal.periods import NO_BLIND_PERIODS
from ...signal.source import Source
from ...signal.spans import Span
from ...simulation.cerebellum import varied_scene
from ..band_chunk import BandChunk
from ..bands import AP_BAND_HZ, SPAN_MS
from ..network_files import Network
from ..paper.blocks import BLOCK_CHANNELS, less_medians
from .loop import evaluate, fit_network
from .recipe import NetworkRecipe
from .windows import Labels, Windows, cut_windows

# Windows are drawn from a pool that new scenes keep renewing, so that each is used a few times.
_POOL_WINDOWS = 60_000
_USES = 5
# Of a scene's windows without a complex spike: this many are scored, and the hardest and some others are kept.
_EMPTY_SCORED = 400
_EMPTY_HARDEST = 35
_EMPTY_RANDOM = 35
_MAX_VALIDATION_SCENES = 40
_VALIDATION_SCENES_PER_EPOCH = 2  # fewer for a short trial
_VALIDATION_EMPTY = 100
# The noise is measured on one sample in three of a scene's first quarter.
_NOISE_PART = 4
_NOISE_STRIDE = 3
_REFERENCED_SHARE = 0.15  # of the scenes with enough channels get the paper's median references


def _simulated_chunk(rng: np.random.Generator) -> tuple[BandChunk, Labels]:
    scene = varied_scene(rng, SPAN_MS / 1000)
    traces = np.ascontiguousarray(scene.traces)
    samples, channels = traces.shape
    sizes = np.array([event.sizes for event in scene.events]).reshape(-1, channels)
    if channels >= BLOCK_CHANNELS and rng.random() < _REFERENCED_SHARE:
        traces = less_medians(traces)
        sizes = np.abs(less_medians(sizes))
    fast = filter_clean(traces[: samples // _NOISE_PART], scene.rate_hz, AP_BAND_HZ)
    gains = 1 / (np.median(np.abs(fast[::_NOISE_STRIDE]), axis=0) * MAD_TO_SIGMA)
    source = Source(
        NumpyRecording([traces], scene.rate_hz),
        np.arange(channels),
        blind=NO_BLIND_PERIODS,
        gains=gains,
        stuck_samples=np.full(channels, np.inf),
    )
    labels = Labels(
        onsets=np.array([event.onset_s for event in scene.events]) * scene.rate_hz,
        lengths_ms=np.array([event.length_ms for event in scene.events]),
        sizes=sizes * gains,
    )
    layout = Layout(scene.positions_um, group_indices=np.zeros(channels, int))
    return BandChunk(source, layout, Span(segment=0, start=0, stop=samples)), labels


class _WindowPool:
    def __init__(self, network: Network, recipe: NetworkRecipe) -> None:
        self._network = network
        self._recipe = recipe
        self._rng = np.random.default_rng(recipe.seed)
        self._pool: list[tuple[np.ndarray, np.ndarray]] = []
        self._added = 0
        self._drawn = 0

    def new_scene(self, max_empty: int) -> Windows:
        bands, labels = _simulated_chunk(self._rng)
        return cut_windows(
            bands, labels, self._network, channel_drift=self._recipe.channel_drift, max_empty=max_empty, rng=self._rng
        )

    def _add_scene(self) -> None:
        windows = self.new_scene(_EMPTY_SCORED)
        at_random, others = np.split(np.flatnonzero(~windows.has_event), [_EMPTY_RANDOM])
        losses = evaluate(self._network, windows.select(others)).cpu().numpy()
        hardest = others[np.argsort(-losses)[:_EMPTY_HARDEST]]
        kept = windows.select(np.r_[np.flatnonzero(windows.has_event), at_random, hardest])
        self._pool = [*self._pool, *zip(kept.inputs, kept.targets)][-_POOL_WINDOWS:]
        self._added += len(kept)

    def next_batch(self) -> Windows:
        self._drawn += self._recipe.batch_size
        # At first every window drawn is matched by a new one, until the pool is large enough to be reused.
        while self._added < max(self._drawn / _USES, min(self._drawn, _POOL_WINDOWS / _USES)):
            self._add_scene()
        rows = self._rng.integers(len(self._pool), size=self._recipe.batch_size)
        inputs, targets = zip(*(self._pool[row] for row in rows))
        return Windows(np.stack(inputs), np.stack(targets))


def train_on_simulation(network: Network, recipe: NetworkRecipe, job: Job) -> None:
    pool = _WindowPool(network, recipe)
    with job.stage("examples"):
        scenes = min(_MAX_VALIDATION_SCENES, _VALIDATION_SCENES_PER_EPOCH * recipe.epochs)
        validation = Windows.join([pool.new_scene(_VALIDATION_EMPTY) for _ in range(scenes)])
    fit_network(network, next_batch=pool.next_batch, validation=validation, recipe=recipe, job=job)
