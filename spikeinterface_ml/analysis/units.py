"""Each unit's place, waveform features and quality."""

import numpy as np
import pandas as pd
import scipy.signal
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.metrics.quality.misc_metrics import isi_violations, presence_ratio

from ..core.errors import InputError
from ..core.spike_trains import SEGMENT_GAP, timeline_trains
from ..signal.waveforms import sample_snippets
from .measured import MeasuredUnits, measure_units
from .observed import observed_rates

_PRESENCE_BINS = 10
_UPSAMPLING = 8
_PEAK_REACH_S = 0.25e-3  # a sorter's time for a spike may be this far from its peak
_EMBEDDED_SPIKES = 200
_EMBEDDED_HALF_MS = 1.5
_UMAP_NEIGHBOURS = 15


def refractory_violations(
    sorting: BaseSorting, *, refractory_ms: float = 2.0, max_violation_rate: float = 0.001
) -> pd.DataFrame:
    """The share of each unit's spikes that follow another within `refractory_ms`, and whether it passes the filter."""
    trains = timeline_trains(sorting)
    intervals_ms = [np.diff(train) * 1000 / sorting.sampling_frequency for train in trains]
    counts = np.array([(intervals < refractory_ms).sum() for intervals in intervals_ms], int)
    rates = counts / np.array([max(len(train), 1) for train in trains])
    return pd.DataFrame(
        {
            "unit_id": sorting.unit_ids,
            "violations": counts,
            "violation_rate": rates,
            "passes_refractory": rates < max_violation_rate,
        }
    )


def _zero_crossing(values: np.ndarray, index: int) -> float:
    """Between that index and the next."""
    return index + values[index] / (values[index] - values[index + 1])


def _peak_and_width(waveform: np.ndarray, rate_hz: float) -> tuple[float, float]:
    """The signed size of the lobe at the spike's time, and its full width at half maximum in ms."""
    fine = scipy.signal.resample_poly(waveform, _UPSAMPLING, 1)
    middle = len(waveform) // 2 * _UPSAMPLING
    reach = round(_PEAK_REACH_S * rate_hz * _UPSAMPLING)
    upright = fine * np.sign(fine[middle])
    peak = middle - reach + int(upright[middle - reach : middle + reach + 1].argmax())

    above_half = upright - upright[peak] / 2
    below_before = np.flatnonzero(above_half[:peak] < 0)
    below_after = peak + np.flatnonzero(above_half[peak:] < 0)
    if not len(below_before) or not len(below_after):
        return float(fine[peak]) or np.nan, np.nan
    width = _zero_crossing(above_half, below_after[0] - 1) - _zero_crossing(above_half, below_before[-1])
    return float(fine[peak]), float(width / _UPSAMPLING / rate_hz * 1000)


def _presence_ratios(units: MeasuredUnits) -> list[float]:
    source = units.source
    starts = np.array([source.timeline_start(segment) for segment in range(len(source.lengths))])
    edges = np.linspace(0, sum(source.lengths), _PRESENCE_BINS + 1)
    return [presence_ratio(starts[train // SEGMENT_GAP] + train % SEGMENT_GAP, edges) for train in units.trains]


def tabulate_units(units: MeasuredUnits) -> pd.DataFrame:
    sorting = units.sorting
    calibration = units.calibration
    source = units.source
    mains = units.main_channels
    rates_hz, observed_s = observed_rates(sorting, source.recording)
    shapes = [_peak_and_width(units.averages.mean_on(unit, main), source.rate_hz) for unit, main in enumerate(mains)]
    peaks, widths_ms = np.array(shapes).reshape(-1, 2).T
    noise_uv = calibration.noise_sizes[mains] if calibration.microvolts_per_unit else np.nan

    def properties(*names: str) -> dict[str, np.ndarray]:
        return {name: sorting.get_property(name) for name in names if name in sorting.get_property_keys()}

    return pd.DataFrame(
        {
            "unit_id": sorting.unit_ids,
            **properties("kind", "purkinje_cell"),
            "channel_id": source.channel_ids[mains],
            "group": np.array(calibration.groups)[source.channels[mains]],
            "x_um": calibration.layout.positions_um[mains, 0],
            "y_um": calibration.layout.positions_um[mains, 1],
            "spikes": np.array([len(train) for train in units.trains], int),
            "rate_hz": rates_hz,
            "observed_s": observed_s,
            "amplitude_uv": peaks * noise_uv,
            "snr": np.abs(peaks),
            "fwhm_ms": widths_ms,
            "isi_violations_ratio": [
                isi_violations([train / source.rate_hz], seconds or np.nan)[0]
                for train, seconds in zip(units.trains, observed_s)
            ],
            "presence_ratio": _presence_ratios(units),
            "violation_rate": refractory_violations(sorting)["violation_rate"],
            **properties("quality", "estimated_accuracy", "doubt"),
        }
    )


def unit_table(sorting: BaseSorting, recording: BaseRecording) -> pd.DataFrame:
    """One row for each unit of any sorter.

    ``rate_hz`` is over ``observed_s``, the time in which the unit's spikes could have been found.
    ``amplitude_uv`` (signed) and ``fwhm_ms`` are those of the mean waveform at 300-6000 Hz; without a gain the
    amplitude is NaN, and ``snr`` remains. ``isi_violations_ratio`` and ``presence_ratio`` (in ten bins) are
    SpikeInterface's metrics. ``quality`` and ``estimated_accuracy`` are the sorter's, if it gives them.
    """
    return tabulate_units(measure_units(sorting, recording))


def embed_waveforms(units: MeasuredUnits, *, channel_id: object = None, seed: int = 0) -> pd.DataFrame:
    from ..cusp.embedding import embed
    from ..pseudosorter.estimator import PseudoLabelClustering

    names = units.source.channel_ids.astype(str)
    main_names = names[units.main_channels]
    if channel_id is None:
        name = names[np.bincount(units.main_channels, minlength=1).argmax()]
    else:
        name = str(channel_id)
    rows = np.flatnonzero(main_names == name)
    if not len(rows):
        raise InputError(
            f"No unit has {channel_id!r} as its main channel. Choose one of {sorted(set(main_names.tolist()))}."
        )

    electrode = units.source.select(units.main_channels[rows[:1]])
    half = electrode.samples(_EMBEDDED_HALF_MS)
    snippets = [
        sample_snippets(electrode, units.trains[row], most=_EMBEDDED_SPIKES, half=half)[:, :, 0] for row in rows
    ]
    learnt = PseudoLabelClustering(random_state=seed).fit_transform(np.concatenate(snippets))
    x, y = embed(learnt, neighbours=_UMAP_NEIGHBOURS, seed=seed).T
    unit_ids = np.repeat(units.sorting.unit_ids[rows], [len(of_unit) for of_unit in snippets])
    return pd.DataFrame({"unit_id": unit_ids, "channel_id": name, "x": x, "y": y})


def waveform_embedding(
    sorting: BaseSorting, recording: BaseRecording, channel_id: object = None, *, seed: int = 0
) -> pd.DataFrame:
    """Two coordinates for up to 200 spikes of each unit on one electrode, by default the one with most units.

    PseudoSorter's network is trained on these spikes without their labels, and its embedding is laid out by UMAP.
    """
    return embed_waveforms(measure_units(sorting, recording), channel_id=channel_id, seed=seed)
