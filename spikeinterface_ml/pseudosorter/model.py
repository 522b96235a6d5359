"""A fitted PseudoSorter."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from ..core.jobs import Job
from ..core.storage import Arrays, expect, nest, unnest
from ..signal.model import Fitted, Found, Model
from ..signal.source import Source, Span
from ..signal.whitening import Whitening, fit_whitening
from ..templates.bank import BACKGROUND, Bank, Rules, Window
from ..templates.cluster import Frame
from ..templates.evidence import Events, Sample, match_chunk, span_samples, whitened
from ..templates.fitting import IS_GOOD, ROW, SAMPLE
from ..templates.learn import learn_templates
from ..templates.matcher import make_rules, once_per_unit, prepare
from .features import MOST_CHANNELS, scaled
from .fit import Front, SiteClasses, detect_all, learn_classes, measure_stretch, warn_of_shared_spikes
from .params import PseudoSorterParams
from .pseudolabels import Classifier

_MIN_GAIN, _RESIDUAL_THRESHOLD = 19.0, 3.6
_ROUNDS = 4


@dataclass(frozen=True)
class _SiteNetwork:
    classifier: Classifier
    scaling: np.ndarray
    units: np.ndarray  # of each class


def _window(rate_hz: float, stretch: float) -> Window:
    return Window(rate_hz, matched_after_ms=1.6, after_ms=2.6, stretch=stretch)


def _rules(window: Window, params: PseudoSorterParams) -> Rules:
    hop, look_ahead = window.samples(1.0), window.samples(2.0)
    return make_rules(window, hop, look_ahead, 2.0, _MIN_GAIN, _RESIDUAL_THRESHOLD, params.resolve_overlaps, False)


def _networks_of(classes: list[SiteClasses], min_spikes: int) -> tuple[dict[int, _SiteNetwork], np.ndarray]:
    networks: dict[int, _SiteNetwork] = {}
    main_channels: list[int] = []
    for own in classes:
        units = np.full(own.classifier.layers[-1][0].shape[1], BACKGROUND)
        for label, (channel, times) in own.groups().items():
            if len(times) >= min_spikes:
                units[label] = len(main_channels)
                main_channels.append(channel)
        networks[own.site] = _SiteNetwork(own.classifier, own.scaling, units)
    return networks, np.array(main_channels, np.int64)


class PseudoSorterModel(Model[PseudoSorterParams]):
    """Each electrode's units, as templates or, with ``match_templates=False``, as classifiers."""

    sorter_name, _params_type = "pseudosorter", PseudoSorterParams

    def __init__(
        self,
        fitted: Fitted[PseudoSorterParams],
        whitening: Whitening | None = None,
        bank: Bank | None = None,
        networks: dict[int, _SiteNetwork] | None = None,
    ) -> None:
        super().__init__(fitted)
        self._whitening, self._bank, self._networks = whitening, bank, networks or {}

    @classmethod
    def _band_hz(cls, params: PseudoSorterParams) -> tuple[float, float]:
        return params.freq_min_hz, params.freq_max_hz

    @classmethod
    def _learn(cls, fitted: Fitted[PseudoSorterParams], source: Source, job: Job) -> Self:
        if not fitted.calibration.used:
            return cls(fitted)
        params, layout, band_hz = fitted.params, fitted.calibration.layout, fitted.calibration.band_hz
        spans = source.spread_spans(span_samples(source), params.fit_duration_s)
        with job.stage("whitening"):
            whitening = fit_whitening(source, band_hz, layout, params.radius_um)
        with job.stage("detection"):
            stretch = params.stretch or measure_stretch(Front(layout, whitening, params, 1.0), source, spans)
        front, window = Front(layout, whitening, params, stretch), _window(source.rate_hz, stretch)
        fitted = replace(fitted, params=params.model_copy(update={"stretch": stretch}))
        with job.stage("detection"):
            events = detect_all(front, source, spans, job)
            if not fitted.calibration.has_probe:
                warn_of_shared_spikes(events, len(layout), source.rate_hz, job)
        classes = learn_classes(front, source, spans, events, params, job)
        if not params.match_templates:
            networks, main_channels = _networks_of(classes, params.min_spikes)
            return cls(replace(fitted, main_channels=main_channels), whitening, networks=networks)

        support = layout.neighbours(1.5 * params.radius_um, 2 * MOST_CHANNELS)
        frame = Frame(window, support, min(MOST_CHANNELS, support.shape[1]), keyframes=1)
        sample = Sample(
            source, layout, spans, band_hz, whitening, frame, _rules(window, params), Events.join([]), events
        )
        seeds = [group for own in classes for group in own.groups(own.is_dense).values()]
        with job.stage("templates"):
            schedule = [(len(spans), _ROUNDS)]
            learnt = learn_templates(
                sample, seeds, schedule, params.min_spikes, params.min_snr, params.n_units is None, job
            )
        return cls(replace(fitted, main_channels=learnt.support[:, 0]), whitening, learnt.bank)

    def _find(self, source: Source, params: PseudoSorterParams, job: Job) -> list[Found]:
        assert self._whitening is not None
        whitening, bank, calibration = self._whitening, self._bank, self._fitted.calibration
        window = _window(calibration.rate_hz, self._fitted.params.stretch or 1.0)
        spans = source.spans(job.chunk_samples(source.recording))
        if bank is None:
            front = Front(calibration.layout, whitening, params, window.stretch)
            return list(job.map(lambda span: self._classify(front, source, span), spans))
        rules = _rules(window, params)
        packed = prepare(bank, whitening.variance, rules)

        def match(span: Span) -> Found:
            chunk, white = whitened(source, span, calibration.band_hz, whitening, window)
            spikes, _ = match_chunk(chunk, white, chunk.first_sample, packed, rules, Events.join([]))
            units = bank.units[spikes[:, ROW].astype(int)]
            samples = spikes[:, SAMPLE].astype(np.int64) - chunk.first_sample
            keep = np.flatnonzero((spikes[:, IS_GOOD] > 0) & (units != BACKGROUND))
            keep = keep[
                once_per_unit(samples[keep], units[keep], np.full(len(self.unit_ids), -np.inf), rules.refractory)
            ]
            return Found.in_chunk(chunk, samples[keep], units[keep])

        return list(job.map(match, spans))

    def _classify(self, front: Front, source: Source, span: Span) -> Found:
        chunk = front.read(source, span)
        events = front.detect(chunk, source.rate_hz)
        features, sites = front.features(chunk, events, source.rate_hz), front.sites.of_channel[events.channels]
        units = np.full(len(sites), BACKGROUND)
        for site in set(sites.tolist()) & set(self._networks):
            network = self._networks[site]
            units[sites == site] = network.units[
                network.classifier.classify(scaled(features[sites == site], network.scaling))
            ]
        return Found.in_chunk(chunk, events.times.round().astype(np.int64)[units >= 0], units[units >= 0])

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        arrays = {} if self._whitening is None else nest("whitening", asdict(self._whitening))
        arrays |= {} if self._bank is None else nest("bank", asdict(self._bank))
        for site, network in self._networks.items():
            own = {"scaling": network.scaling, "units": network.units}
            for index, (weights, bias) in enumerate(network.classifier.layers):
                own |= {f"weights{index}": weights, f"bias{index}": bias}
            arrays |= nest(f"site{site}", own)
        return {"sites": list(self._networks)}, arrays

    @classmethod
    def _from_state(cls, fitted: Fitted[PseudoSorterParams], state: dict[str, Any], arrays: Arrays) -> Self:
        channels, units = len(fitted.calibration.used), len(fitted.main_channels)
        if not channels:
            return cls(fitted)
        whitening = Whitening(**unnest("whitening", arrays))
        expect(whitening.variance, np.float32, (channels,))
        if fitted.params.match_templates:
            bank = Bank(**unnest("bank", arrays))
            bank.check(_window(fitted.calibration.rate_hz, fitted.params.stretch or 1.0), channels, units)
            return cls(fitted, whitening, bank)
        networks = {}
        for site in state["sites"]:
            own = unnest(f"site{site}", arrays)
            layers = [
                (own[f"weights{index}"], own[f"bias{index}"]) for index in range(len(fitted.params.hidden_sizes) + 4)
            ]
            expect(own["units"], np.int64, layers[-1][0].shape[1:], (BACKGROUND, units - 1))
            networks[int(site)] = _SiteNetwork(Classifier(layers), own["scaling"], own["units"])
        return cls(fitted, whitening, networks=networks)
