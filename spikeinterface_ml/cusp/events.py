"""The first look: from a chunk to the events that the network takes for complex spikes."""

import numpy as np

from ..core.spike_trains import pairs_within
from .band_chunk import BandChunk
from .features import ComplexEvents, describe_events
from .first_pass import everywhere, find_candidates
from .network_files import Network
from .onsets import find_onsets

# Tuned.
_ONSET_RANGE_MS = (-7.5, 5.0)  # around a candidate, which may be a late spikelet or the peak of the slow wave
EVENT_MS = 12  # about the longest complex spike: detections closer than this, and than the next, are one event
_REPEAT_UM = 45.0


def _without_repeats(bands: BandChunk, events: ComplexEvents) -> ComplexEvents:
    """The likeliest event of each bunch that is close in time and place."""
    events = events.select(np.argsort(events.samples, kind="stable"))
    firsts, seconds = pairs_within(events.samples, events.samples, bands.source.samples(EVENT_MS))
    distances_um = bands.layout.distances_um[events.channels[firsts], events.channels[seconds]]
    are_rivals = (distances_um <= _REPEAT_UM) & (firsts != seconds)
    is_kept = np.ones(len(events.samples), bool)
    for index in np.argsort(-events.probabilities, kind="stable"):
        if is_kept[index]:
            is_kept[seconds[are_rivals & (firsts == index)]] = False
    return events.select(is_kept)


def find_events(bands: BandChunk, network: Network, *, first_pass: bool, min_probability: float) -> ComplexEvents:
    """With their onsets as indices into the chunk."""
    steps, channels = find_candidates(bands) if first_pass else everywhere(bands)
    onsets, chances = find_onsets(
        bands, network, samples=bands.to_samples(steps), channels=channels, range_ms=_ONSET_RANGE_MS
    )
    is_likely = chances >= min_probability
    events = describe_events(
        bands, samples=onsets[is_likely], channels=channels[is_likely], probabilities=chances[is_likely]
    )
    events = _without_repeats(bands, events)
    return events.select(bands.is_usable(events.samples, events.channels))
