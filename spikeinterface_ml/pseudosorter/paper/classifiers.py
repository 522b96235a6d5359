"""The paper's way of sorting: each electrode's classifier labels every detected spike."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.jobs import Job
from ...core.storage import Arrays, expect, nest, unnest
from ...pipeline.model import Fitted
from ...signal.source import Source
from ...signal.spans import Span
from ...signal.whitening import Whitening
from ...units.bank import BACKGROUND
from ...units.found import Found, SpanSpikes
from ..classes import SiteClasses
from ..extractor import Extractor
from ..features import scaled
from ..network import HEAD_LAYERS
from ..params import PseudoSorterParams
from ..pseudolabels import Classifier


@dataclass(frozen=True)
class _SiteClassifier:
    classifier: Classifier
    scaling: np.ndarray
    units: np.ndarray  # of each class

    def to_arrays(self) -> Arrays:
        arrays = {"scaling": self.scaling, "units": self.units}
        for index, (weights, biases) in enumerate(self.classifier.layers):
            arrays |= {f"weights{index}": weights, f"bias{index}": biases}
        return arrays

    @staticmethod
    def from_arrays(arrays: Arrays, *, hidden_layers: int, units: int) -> "_SiteClassifier":
        layers = hidden_layers + 1 + HEAD_LAYERS + 1  # with the encoder's output, the head and the classes
        classifier = Classifier([(arrays[f"weights{index}"], arrays[f"bias{index}"]) for index in range(layers)])
        expect(arrays["units"], np.int64, (classifier.class_count,), within=(BACKGROUND, units - 1))
        return _SiteClassifier(classifier, arrays["scaling"], arrays["units"])


@dataclass(frozen=True)
class ClassifierUnits:
    whitening: Whitening
    sites: dict[int, _SiteClassifier]

    @staticmethod
    def of(
        classes: list[SiteClasses], whitening: Whitening, *, min_spikes: int
    ) -> tuple["ClassifierUnits", np.ndarray]:
        """Each class with enough spikes is a unit. Also returns their main channels."""
        sites = {}
        main_channels: list[int] = []
        for site in classes:
            units = np.full(site.classifier.class_count, BACKGROUND)
            for label, seed in site.seeds(dense_only=False).items():
                if len(seed.times) >= min_spikes:
                    units[label] = len(main_channels)
                    main_channels.append(seed.main_channel)
            sites[site.site] = _SiteClassifier(site.classifier, site.scaling, units)
        return ClassifierUnits(whitening, sites), np.array(main_channels, np.int64)

    def find(self, source: Source, spans: list[Span], fitted: Fitted[PseudoSorterParams], job: Job) -> Found:
        params = fitted.params
        extractor = Extractor(source, fitted.calibration.layout, self.whitening, params, stretch=params.stretch or 1.0)
        return Found(list(job.map(partial(self._classify, extractor), spans)), source.large_peaks)

    def _classify(self, extractor: Extractor, span: Span) -> SpanSpikes:
        chunk = extractor.read(span)
        peaks = extractor.detect(chunk)
        features = extractor.features(chunk, peaks)
        sites = extractor.sites.of_channel[peaks.channels]
        units = np.full(len(sites), BACKGROUND)
        for index in set(sites.tolist()) & set(self.sites):
            site = self.sites[index]
            labels = site.classifier.classify(scaled(features[sites == index], site.scaling))
            units[sites == index] = site.units[labels]
        is_unit = units != BACKGROUND
        return SpanSpikes.in_chunk(chunk, peaks.times[is_unit].round().astype(np.int64), units[is_unit])

    def to_arrays(self) -> Arrays:
        arrays = self.whitening.to_arrays()
        for index, site in self.sites.items():
            arrays |= nest(f"site{index}", site.to_arrays())
        return arrays

    @staticmethod
    def from_arrays(arrays: Arrays, sites: list[int], fitted: Fitted[PseudoSorterParams]) -> "ClassifierUnits":
        restore = partial(
            _SiteClassifier.from_arrays, hidden_layers=len(fitted.params.hidden_sizes), units=len(fitted.main_channels)
        )
        return ClassifierUnits(
            whitening=Whitening.from_arrays(arrays, channels=len(fitted.calibration.used)),
            sites={int(index): restore(unnest(f"site{index}", arrays)) for index in sites},
        )
