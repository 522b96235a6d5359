"""The ids of an updated CUSP, which finds its units in its own order and then renumbers them."""

from dataclasses import asdict, dataclass

import numpy as np
from spikeinterface.core import BaseSorting, NumpySorting

from ..core.spike_trains import sorting_of_trains, timeline_trains
from ..core.storage import Arrays, expect, nest, unnest
from ..signal.calibration import Calibration
from ..units.quality import MULTI_UNIT
from .clues import NO_DOUBT
from .pairing import NO_PARTNER


@dataclass(frozen=True)
class Numbering:
    ids: np.ndarray  # of the units that the model finds: the complex ones, then the simple ones
    channels: np.ndarray  # for every id, where it was last seen, among all of the model's channels
    are_complex: np.ndarray  # for every id

    def followed_by(self, later: "Numbering", *, ids: np.ndarray, channel_indices: np.ndarray) -> "Numbering":
        """`later` is of a fresh model, whose units get those ids. `channel_indices` are this one's channels in it."""
        new_count = int(np.count_nonzero(ids >= len(self.channels)))
        channels = np.pad(channel_indices[self.channels], (0, new_count))
        are_complex = np.pad(self.are_complex, (0, new_count))
        channels[ids] = later.channels
        are_complex[ids] = later.are_complex
        return Numbering(ids=ids, channels=channels, are_complex=are_complex)

    def _properties_if_lost(self, lost: np.ndarray, calibration: Calibration) -> dict[str, np.ndarray]:
        """All that a CUSP's sorting can have."""
        return {
            "main_channel_id": np.array(calibration.channel_ids)[self.channels[lost]],
            "group": np.array(calibration.groups)[self.channels[lost]],
            "kind": np.where(self.are_complex[lost], "complex", "other"),
            "purkinje_cell": np.full(len(lost), NO_PARTNER),
            "doubt": np.full(len(lost), NO_DOUBT),
            "original_unit_id": np.full(len(lost), ""),
            "quality": np.full(len(lost), MULTI_UNIT),
            "estimated_accuracy": np.zeros(len(lost)),
        }

    def apply(self, sorting: BaseSorting, calibration: Calibration) -> NumpySorting:
        """Units beyond the model's own, such as another sorter's or unsorted events, stay at the end."""
        lost = np.setdiff1d(np.arange(len(self.channels)), self.ids)
        beyond = len(self.channels) + np.arange(sorting.get_num_units() - len(self.ids))
        order = np.argsort(np.r_[self.ids, beyond, lost])
        trains = timeline_trains(sorting) + [np.empty(0, np.int64)] * len(lost)
        renumbered = sorting_of_trains([trains[index] for index in order], like=sorting)
        if_lost = self._properties_if_lost(lost, calibration)
        for name in sorting.get_property_keys():
            renumbered.set_property(name, np.r_[sorting.get_property(name), if_lost[name]][order])
        renumbered.annotate(spikeinterface_ml=sorting.get_annotation("spikeinterface_ml"))
        return renumbered

    def to_arrays(self) -> Arrays:
        return nest("numbering", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, own_units: int, channels: int) -> "Numbering | None":
        stored = unnest("numbering", arrays)
        if not stored:
            return None
        numbering = Numbering(**stored)
        expect(numbering.channels, np.int64, (None,), within=(0, channels - 1))
        expect(numbering.are_complex, np.bool_, numbering.channels.shape)
        expect(numbering.ids, np.int64, (own_units,), within=(0, len(numbering.channels) - 1))
        if len(np.unique(numbering.ids)) < own_units:
            raise ValueError("two units have one id")
        return numbering
