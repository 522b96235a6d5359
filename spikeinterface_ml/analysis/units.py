"""Each unit's place, waveform features and quality."""

import numpy as np
import pandas as pd
import scipy.signal
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.metrics.quality.misc_metrics import isi_violations, presence_ratio

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP, timeline_trains
from ..signal.calibration import Calibration
from ..signal.source import Source
from ..signal.waveforms import Averages, average, check_same_clock, noise_sizes, open_source, sample_snippets

_PRESENCE_BINS = 10
_UPSAMPLING = 8


def measure_units(
    sorting: BaseSorting, recording: BaseRecording, half_ms: float = 2.0
) -> tuple[Calibration, Source, Averages, np.ndarray]:
    """With each unit's main channel among the used ones: the sorter's, if it names one."""
    check_same_clock(sorting, recording)
    calibration, source = open_source(recording)
    if not calibration.used:
        raise InputError("Every channel of the recording is flat, so no waveform can be measured.")
    averages = average(source, sorting, source.samples(half_ms))
    return calibration, source, averages, averages.main_channels(sorting, source)


def refractory_violations(
    sorting: BaseSorting, *, refractory_ms: float = 2.0, max_violation_rate: float = 0.001
) -> pd.DataFrame:
    """The share of each unit's spikes that follow another within `refractory_ms`, and whether it passes the filter."""
    trains = timeline_trains(sorting)
    counts = np.array(
        [(np.diff(train) * 1000 / sorting.sampling_frequency < refractory_ms).sum() for train in trains], int
    )
    rates = counts / np.array([max(len(train), 1) for train in trains])
    table = {
        "unit_id": sorting.unit_ids,
        "violations": counts,
        "violation_rate": rates,
        "passes_refractory": rates < max_violation_rate,
    }
    return pd.DataFrame(table)


def _peak_and_width(waveform: np.ndarray, rate_hz: float) -> tuple[float, float]:
    """The signed size of the lobe at the spike's time, and its full width at half maximum in ms."""
    fine, middle = scipy.signal.resample_poly(waveform, _UPSAMPLING, 1), len(waveform) // 2 * _UPSAMPLING
    reach = round(0.25e-3 * rate_hz * _UPSAMPLING)
    signed = fine * np.sign(fine[middle])
    peak = middle - reach + int(signed[middle - reach : middle + reach + 1].argmax())
    excess = signed - signed[peak] / 2
    before, after = np.flatnonzero(excess[:peak] < 0), peak + np.flatnonzero(excess[peak:] < 0)
    if not len(before) or not len(after):
        return float(fine[peak]) or np.nan, np.nan
    left, right = (index + excess[index] / (excess[index] - excess[index + 1]) for index in (before[-1], after[0] - 1))
    return float(fine[peak]), float((right - left) / _UPSAMPLING / rate_hz * 1000)


def unit_table(sorting: BaseSorting, recording: BaseRecording) -> pd.DataFrame:
    """One row for each unit of any sorter.

    ``amplitude_uv`` (signed) and ``fwhm_ms`` are those of the mean waveform at 300-6000 Hz; without a gain the
    amplitude is NaN, and ``snr`` remains. ``isi_violations_ratio`` and ``presence_ratio`` (in ten bins) are
    SpikeInterface's metrics.
    """
    calibration, source, averages, mains = measure_units(sorting, recording)
    duration_s, trains = sum(source.lengths) / source.rate_hz, timeline_trains(sorting)
    features = np.array(
        [_peak_and_width(mean[:, main], source.rate_hz) for mean, main in zip(averages.means, mains)]
    ).reshape(-1, 2)
    starts = np.array([source.timeline_start(segment) for segment in range(len(source.lengths))])
    edges = np.linspace(0, sum(source.lengths), _PRESENCE_BINS + 1)
    noise_uv = noise_sizes(calibration)[mains] if calibration.microvolts_per_unit else np.nan
    table = pd.DataFrame(
        {
            "unit_id": sorting.unit_ids,
            **{
                name: sorting.get_property(name)
                for name in ("kind", "purkinje_cell")
                if name in sorting.get_property_keys()
            },
            "channel_id": recording.channel_ids[source.channels[mains]],
            "group": np.array(calibration.groups)[source.channels[mains]],
            "x_um": calibration.layout.positions_um[mains, 0],
            "y_um": calibration.layout.positions_um[mains, 1],
            "spikes": np.array([len(train) for train in trains], int),
            "rate_hz": [len(train) / duration_s for train in trains],
            "amplitude_uv": features[:, 0] * noise_uv,
            "snr": np.abs(features[:, 0]),
            "fwhm_ms": features[:, 1],
            "isi_violations_ratio": [isi_violations([train / source.rate_hz], duration_s)[0] for train in trains],
            "presence_ratio": [
                presence_ratio(starts[train // SEGMENT_GAP] + train % SEGMENT_GAP, edges) for train in trains
            ],
        }
    )
    return table.assign(violation_rate=refractory_violations(sorting)["violation_rate"])


def waveform_embedding(
    sorting: BaseSorting, recording: BaseRecording, channel_id: object = None, *, seed: int = 0
) -> pd.DataFrame:
    """Two coordinates for up to 200 spikes of each unit on one electrode, by default the one with most units.

    PseudoSorter's network is trained on these spikes without their labels, and its embedding is laid out by UMAP.
    """
    from ..cusp.embedding import embed
    from ..pseudosorter.estimator import PseudoLabelClustering

    _, source, _, mains = measure_units(sorting, recording)
    names = recording.channel_ids[source.channels].astype(str)
    units = np.flatnonzero(
        names[mains] == (names[np.bincount(mains, minlength=1).argmax()] if channel_id is None else str(channel_id))
    )
    if not len(units):
        raise InputError(
            f"No unit has {channel_id!r} as its main channel. Choose one of {sorted(set(names[mains].tolist()))}."
        )
    single, trains = source.select(mains[units[:1]]), timeline_trains(sorting)
    snippets = [sample_snippets(single, trains[unit], 200, source.samples(1.5))[:, :, 0] for unit in units]
    points = embed(PseudoLabelClustering(random_state=seed).fit_transform(np.concatenate(snippets)), 15, seed)
    unit_ids = np.repeat(sorting.unit_ids[units], [len(own) for own in snippets])
    return pd.DataFrame(
        {"unit_id": unit_ids, "channel_id": names[mains[units[0]]], "x": points[:, 0], "y": points[:, 1]}
    )
