"""The simple-spike units that a CUSP keeps, when one of our sorters found them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting

from ..core.jobs import Job
from ..core.spike_trains import timeline_trains
from ..core.storage import Arrays, nest, unnest
from ..pipeline.templates import TemplateModel
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..units.quality import UNSORTED
from .pairing import Pairing, find_pairing
from .params import CUSPParams
from .simple_spikes import OurMethod


def pair_units(
    complex_sorting: BaseSorting, simple_sorting: BaseSorting, source: Source, params: CUSPParams, job: Job
) -> Pairing:
    with job.stage("pairing"):
        pairing, _ = find_pairing(
            complex_sorting,
            simple_sorting,
            source.recording,
            max_pause_ratio=params.max_pause_ratio,
            radius_um=params.pair_radius_um,
        )
    return pairing


def fit_simple_spikes(method: OurMethod, source: Source, job: Job) -> tuple[TemplateModel[Any], BaseSorting]:
    """The model, and its sorting of the source's recording."""
    with job.stage("simple spikes"):
        inner_job = Job(method.params, quiet=True)
        model, inner_source = method.model_type._fit(source.recording, method.params, blind=source.blind, job=inner_job)
        sorting = model._sort(inner_source, method.params, inner_job)
        model._forget_recording()
    return model, sorting


def unsorted_events(sorting: BaseSorting, source: Source) -> Peaks:
    """Those of a simple-spike sorting, on the source's channels. Most are parts of complex spikes."""
    electrodes = {channel_id: index for index, channel_id in enumerate(source.channel_ids.tolist())}
    properties = (sorting.get_property(name).tolist() for name in ("quality", "main_channel_id"))
    return Peaks.join(
        [
            Peaks(train, channels=np.full(len(train), electrodes[channel_id]), sizes=np.ones(len(train)))
            for train, quality, channel_id in zip(timeline_trains(sorting), *properties)
            if quality == UNSORTED and channel_id in electrodes
        ]
    )


@dataclass(frozen=True)
class SimpleUnits:
    model: TemplateModel[Any]
    pairing: Pairing

    @property
    def main_channels(self) -> np.ndarray:
        """Of the units that the pairing kept, among all of the model's channels."""
        complex_count = len(self.pairing.partners)
        return np.array(self.pairing.main_channels[complex_count:], np.int64)[self.pairing.kept]

    def sort(self, source: Source, params: CUSPParams, job: Job) -> BaseSorting:
        own_params = self.model._fitted.params
        with job.stage("simple spikes"):
            inner_job = Job(params, quiet=True)
            inner_source = self.model._prepare(source.recording, own_params, blind=source.blind, job=inner_job)
            return self.model._sort(inner_source, own_params, inner_job)

    def chances_since(self, earlier: "SimpleUnits | None", source: Source) -> np.ndarray:
        """(earlier kept units, these): that they are one cell. These were fitted on the source."""
        chances = np.zeros((0, len(self.model.unit_ids)))
        if earlier is not None:
            chances = earlier.model._compare_with(self.model, source).chances[earlier.pairing.kept]
        return chances[:, self.pairing.kept]

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        description, arrays = self.model._stored()
        return {"simple": description, "pairing": asdict(self.pairing)}, nest("simple", arrays)

    @staticmethod
    def load(
        method: OurMethod, state: dict[str, Any], arrays: Arrays, *, num_complex: int, channels: int
    ) -> "SimpleUnits":
        model = method.model_type._load(state["simple"], unnest("simple", arrays))
        pairing = Pairing(**state["pairing"])
        pairing.check(num_complex=num_complex, num_simple=len(model.unit_ids), channels=channels)
        return SimpleUnits(model, pairing)
