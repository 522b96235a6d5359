"""What the second look says of the units that taught it. The values are tuned."""

from typing import NamedTuple

import numpy as np

from ..core.spike_trains import nearest_offsets, split_by_unit
from .clues import POSSIBLE_LOG_ODDS, network_log_odds, weigh_clues
from .features import ComplexEvents
from .results import SpanResult
from .scanner import Scanner
from .units import Clustering, has_plausible_rate, is_duplicate, main_channel

_MAX_LOSS_FACTOR = 3  # a cluster that the second look shrinks by more was not, as a whole, one cell's complex spikes
_MIN_CONFIRMED_SHARE = 0.8  # below it, the two looks disagree so much that a unit is worth learning again
_MAX_OVERRULED_LOG_ODDS = 4.0  # where the network is surer, it is the second look that errs, and must not teach itself
_MIN_SHARE_BESIDE_A_CELL = 0.5  # of confirmed events, for a second unit on a confirmed cell's channel
_SAME_EVENT_MS = 1.0
_SAME_EVENT_UM = 45.0


class Confirmation(NamedTuple):
    events: ComplexEvents
    clustering: Clustering
    trains: list[np.ndarray]  # each unit's spikes in the second look, on the timeline
    scanner: Scanner
    duration_s: float

    @staticmethod
    def trains_of(found: list[SpanResult], scanner: Scanner, *, unit_count: int) -> list[np.ndarray]:
        none = np.empty(0, np.int64)
        samples = [part.spikes.samples + scanner.source.timeline_start(part.spikes.segment) for part in found]
        units = [part.spikes.units for part in found]
        return split_by_unit(np.concatenate([none, *samples]), np.concatenate([none, *units]), unit_count=unit_count)

    def are_confirmed(self) -> np.ndarray:
        params = self.scanner.params
        units = self.clustering.units
        counts = np.array([len(train) for train in self.trains])
        fewest = np.array([max(params.min_events, len(rows) / _MAX_LOSS_FACTOR) for rows in units])
        are_cells = [
            (len(rows) >= params.min_events or self._has_grown(unit)) and not self._is_simple_spikes(unit)
            for unit, rows in enumerate(units)
        ]
        return (counts >= fewest) & (counts <= params.max_rate_hz * self.duration_s) & np.array(are_cells, bool)

    def _has_grown(self, unit: int) -> bool:
        """Whether a few events have led to a cell of their own."""
        train = self.trains[unit]
        if not len(train) or not has_plausible_rate(len(train), self.duration_s, self.scanner.params):
            return False
        others = self.trains[:unit] + self.trains[unit + 1 :]
        return not any(is_duplicate(train, of=other, rate_hz=self.scanner.source.rate_hz) for other in others)

    def _is_simple_spikes(self, unit: int) -> bool:
        """Whether the unit is what the network mistook of another's simple spikes. It would steal from that cell."""
        if not self._is_swamped(unit, below_share=_MIN_SHARE_BESIDE_A_CELL):
            return False
        channels = [main_channel(self.events, rows) for rows in self.clustering.units]
        return any(
            channel == channels[unit] and not self.has_left_its_events(other) for other, channel in enumerate(channels)
        )

    def _is_swamped(self, unit: int, *, below_share: float) -> bool:
        """Whether the second look confirms too few of the network's events."""
        rows = self.clustering.units[unit]
        return self._may_overrule(unit) and len(self._confirmed_rows(unit, among=rows)) < below_share * len(rows)

    def has_left_its_events(self, unit: int) -> bool:
        return self._is_swamped(unit, below_share=_MIN_CONFIRMED_SHARE)

    def _is_overlooked(self, unit: int) -> bool:
        """Whether the network saw too few of the second look's spikes."""
        seen = self._confirmed_rows(unit, among=self.clustering.units[unit])
        return self._may_overrule(unit) and len(seen) < _MIN_CONFIRMED_SHARE * len(self.trains[unit])

    def _may_overrule(self, unit: int) -> bool:
        probabilities = self.events.probabilities[self.clustering.units[unit]]
        return network_log_odds(probabilities, self.scanner.params) <= _MAX_OVERRULED_LOG_ODDS

    def _confirmed_rows(self, unit: int, *, among: np.ndarray) -> np.ndarray:
        offsets = nearest_offsets(self.events.samples[among], self.trains[unit])
        return among[np.abs(offsets) <= self.scanner.source.samples(_SAME_EVENT_MS)]

    def _purified(self, unit: int, *, free_rows: np.ndarray) -> np.ndarray | None:
        """None if the two looks agree well enough, or if what is left of the unit is no cell either."""
        if not (self.has_left_its_events(unit) or self._is_overlooked(unit)):
            return None
        rows = self.clustering.units[unit]
        layout = self.scanner.layout
        params = self.scanner.params
        distances_um = layout.distances_um[main_channel(self.events, rows), self.events.channels[free_rows]]
        kept = self._confirmed_rows(unit, among=np.union1d(rows, free_rows[distances_um <= _SAME_EVENT_UM]))
        if len(kept) < params.min_events:
            return None
        clues = weigh_clues(
            self.events.select(kept), layout, rate_hz=len(self.trains[unit]) / self.duration_s, params=params
        )
        return kept if clues.log_odds >= POSSIBLE_LOG_ODDS and clues.long_waveform > 0 else None

    def purified(self, *, are_settled: np.ndarray) -> tuple[Clustering, np.ndarray]:
        """With only the confirmed events of the units that the network misjudged; and which those are."""
        units = list(self.clustering.units)
        were_misjudged = np.zeros(len(units), bool)
        for unit in np.flatnonzero(~are_settled).tolist():
            free_rows = np.setdiff1d(np.arange(len(self.events.samples)), np.concatenate(units))
            kept = self._purified(unit, free_rows=free_rows)
            if kept is not None:
                units[unit] = kept
                were_misjudged[unit] = True
        if not were_misjudged.any():
            return self.clustering, were_misjudged
        clustered = np.concatenate([*self.clustering.units, *self.clustering.rejected])
        return Clustering(units=units, rejected=[np.setdiff1d(clustered, np.concatenate(units))]), were_misjudged
