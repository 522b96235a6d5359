"""Is a cluster of events one Purkinje cell's complex spikes? Four clues, each as log odds, are added up.

The values are tuned, on the simulator, on the real Purkinje cell and on recordings without one. No clue but the network
can decide alone: it chose the events, so even false ones have a little of a long waveform and of a pause.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ..signal.geometry import Layout
from .bands import STEPS_PER_MS
from .features import WAVEFORM_BEFORE, ComplexEvents, reached_channels
from .params import CUSPParams
from .views import FAST

# The sum from which a cluster is a doubtful unit, and from which it is a sure one.
POSSIBLE_LOG_ODDS = 1.0
SURE_LOG_ODDS = 2.0

_CONFIDENT_QUANTILE = 0.75  # the upper quartile, since false events gather round true ones
_FULLY_TRUSTED_EVENTS = 25  # a smaller cluster can be confident by chance, and must be more so
_NETWORK_WEIGHT = 2.0
_PROBABILITY_RANGE = (1e-6, 1 - 1e-6)

_LATE = slice(WAVEFORM_BEFORE + 2 * STEPS_PER_MS, WAVEFORM_BEFORE + 10 * STEPS_PER_MS)
_MIN_LATE_SHARE = 0.12  # of the mean waveform's energy. A plain spike's tail is consistent too, but has less.
_CONSISTENCIES = (0.35, 0.6, 0.9)
_CONSISTENCY_LOG_ODDS = (-1.5, 0.0, 2.0)  # at each of those

_SPIKELETS = slice(WAVEFORM_BEFORE + round(1.2 * STEPS_PER_MS), WAVEFORM_BEFORE + 5 * STEPS_PER_MS)
_AFTERWARDS = slice(_LATE.stop, None)
_SPIKELET_RATIOS = (1.0, 1.3, 2.2)
_SPIKELET_LOG_ODDS = (-1.5, 0.0, 1.0)  # at each of those. Bursts and collisions look the same, so it counts for less.

USUAL_RATE_HZ = 1.0
_RATE_SPREAD = 2.5  # one standard deviation, as a factor
_LEAST_RATE_LOG_ODDS = -2.0

_MIN_SPIKES_BEFORE = 15  # on some channel, over all events; with fewer, no pause could show
_PAUSE_SDS = (1.0, 3.5)
_PAUSE_LOG_ODDS = (-1.5, 1.0)  # at each of those

NO_DOUBT = "none"  # not empty, which a table would read back as a missing value
_DOUBTS = (
    "the network is unsure",
    "no consistent long waveform",
    "a rate far from 1 Hz",
    "no pause in nearby spikes",
)
_MIN_NAMED_DOUBT = 0.5  # a clue that takes less than this from the log odds is not worth a word


class Clues(NamedTuple):
    network: float
    long_waveform: float
    rate: float
    pause: float

    @property
    def log_odds(self) -> float:
        return sum(self)

    @property
    def doubt(self) -> str:
        """What speaks against a unit, unless it is sure."""
        if self.log_odds >= SURE_LOG_ODDS:
            return NO_DOUBT
        # Where the other clues are silent, the network must make a unit sure by itself.
        shortfalls = -np.array(self._replace(network=self.network - SURE_LOG_ODDS))
        is_named = shortfalls >= min(_MIN_NAMED_DOUBT, shortfalls.max())
        return "; ".join(np.array(_DOUBTS)[is_named])


def network_log_odds(probabilities: np.ndarray, params: CUSPParams) -> float:
    """Zero where a quarter of the events just reach `min_unit_probability`."""
    allowed_doubt = (1 - params.min_unit_probability) * min(1, len(probabilities) / _FULLY_TRUSTED_EVENTS)
    reached = np.quantile(probabilities, _CONFIDENT_QUANTILE)
    reached_logit, needed_logit = logit(np.clip([reached, 1 - allowed_doubt], *_PROBABILITY_RANGE))
    return float(_NETWORK_WEIGHT * (reached_logit - needed_logit))


def _consistency_log_odds(waveforms: np.ndarray) -> float:
    """From the usual cosine between an event's late part and the mean of the others'."""
    mean_power = waveforms.mean(axis=0) ** 2
    late_share = mean_power[:, _LATE].sum() / max(mean_power.sum(), 1e-9)
    late = waveforms[:, :, _LATE].reshape(len(waveforms), -1)
    late = late / np.linalg.norm(late, axis=1, keepdims=True).clip(1e-9)
    others = late.sum(axis=0) - late
    cosines = (late * others).sum(axis=1) / np.linalg.norm(others, axis=1).clip(1e-9)
    consistency = np.median(cosines) * min(1, late_share / _MIN_LATE_SHARE)
    return float(np.interp(consistency, _CONSISTENCIES, _CONSISTENCY_LOG_ODDS))


def _spikelet_log_odds(fast_waveforms: np.ndarray) -> float:
    """Spikelets come at uneven times, so they show as scatter about the mean waveform, which then dies down."""
    scatter = fast_waveforms - fast_waveforms.mean(axis=0)
    during, afterwards = (np.median(scatter[:, steps].std(axis=1)) for steps in (_SPIKELETS, _AFTERWARDS))
    return float(np.interp(during / max(afterwards, 1e-9), _SPIKELET_RATIOS, _SPIKELET_LOG_ODDS))


def _long_waveform_log_odds(events: ComplexEvents) -> float:
    waveforms = events.waveforms * np.abs(events.footprints[:, :, :1])  # each band at its size on the main channel
    return max(_consistency_log_odds(waveforms), _spikelet_log_odds(waveforms[:, FAST]))


def _rate_log_odds(rate_hz: float) -> float:
    deviation = np.log(rate_hz / USUAL_RATE_HZ) / np.log(_RATE_SPREAD)
    return max(float(-0.5 * deviation**2), _LEAST_RATE_LOG_ODDS)


def _pause_log_odds(events: ComplexEvents, layout: Layout) -> float:
    """From the channel whose spikes drop most, since the soma may lie far from where the complex spike is largest."""
    channels = reached_channels(layout)[events.channels].ravel()
    before, after = (
        np.bincount(channels, weights=counts.ravel(), minlength=len(layout))[: len(layout)]
        for counts in events.spikes_around.transpose(1, 0, 2)
    )
    if before.max() < _MIN_SPIKES_BEFORE:
        return 0.0
    drop_sds = (before - after) / np.sqrt(before + after + 1)
    return float(np.interp(drop_sds.max(), _PAUSE_SDS, _PAUSE_LOG_ODDS))


def weigh_clues(events: ComplexEvents, layout: Layout, *, rate_hz: float, params: CUSPParams) -> Clues:
    """Of one cluster's events."""
    return Clues(
        network=network_log_odds(events.probabilities, params),
        long_waveform=_long_waveform_log_odds(events),
        rate=_rate_log_odds(rate_hz),
        pause=_pause_log_odds(events, layout),
    )
