"""Export to Phy.

SpikeInterface's exporter needs a probe and one segment, spreads NaN through its filter, takes longer over its
principal components than the sorting took, and writes folders that phylib misreads if there is one unit or one
channel. This one writes the same files in one pass.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.params import JOB_NAMES, SorterParams
from ..core.storage import check_free, whole_folder
from ..files.tables import write_table
from ..signal.calibration import Calibration
from ..signal.checks import check_same_clock
from ..signal.geometry import Layout
from ..signal.quality import UNSORTED
from ..signal.source import Source
from ..signal.spans import Span
from ..signal.waveforms import COMPLEX_BAND_HZ, SPIKE_BAND_HZ, average, is_complex, open_source

_CHANNELS_PER_UNIT = 16
_COMPONENTS = 3
_COUNTS_PER_NOISE = 32
_INT16_MAX = 32767
_SPIKE_HALF_MS = 1.7
_COMPLEX_HALF_MS = 12.0
_SPACING_UM = 200  # between things that would otherwise lie on top of each other
_OTHER_GROUP_UM = 1e9
_PHY_GROUPS = ("good", "mua", "noise")


@dataclass(frozen=True)
class _Channels:
    """As Phy gets them. phylib drops axes of length 1, so a lone channel gets an empty partner."""

    scales: np.ndarray  # from units of the noise to counts
    positions_um: np.ndarray
    groups: np.ndarray

    @staticmethod
    def of(calibration: Calibration) -> "_Channels":
        noise = calibration.noise_sizes
        positions_um = _flat_positions_um(calibration.layout)
        extra = 1 if len(noise) == 1 else 0
        return _Channels(
            scales=np.pad(_COUNTS_PER_NOISE * noise / np.median(noise), (0, extra)).astype(np.float32),
            positions_um=np.concatenate([positions_um, positions_um[:extra] + _SPACING_UM]),
            groups=np.pad(calibration.layout.group_indices, (0, extra)),
        )

    def in_counts(self, values: np.ndarray) -> np.ndarray:
        """(..., channels) values in units of the noise."""
        padding = [(0, 0)] * (values.ndim - 1) + [(0, len(self.scales) - values.shape[-1])]
        return np.pad(values, padding) * self.scales

    def nearest_to(self, mains: np.ndarray) -> np.ndarray:
        distances_um = np.linalg.norm(self.positions_um[mains, None] - self.positions_um, axis=2)
        distances_um += _OTHER_GROUP_UM * (self.groups[mains, None] != self.groups)
        return np.argsort(distances_um, axis=1, kind="stable")[:, :_CHANNELS_PER_UNIT]


class _Templates(NamedTuple):
    waveforms: np.ndarray  # (units, samples, channels of each), in counts
    channels: np.ndarray
    similarities: np.ndarray
    band_hz: tuple[float, float]


def _has_repeats(positions_um: np.ndarray) -> bool:
    return len(np.unique(positions_um, axis=0)) < len(positions_um)


def _flat_positions_um(layout: Layout) -> np.ndarray:
    """Flat and distinct, as Phy needs them: groups that overlap are put side by side."""
    two_longest_axes = np.sort(np.argsort(-np.ptp(layout.positions_um, axis=0), kind="stable")[:2])
    positions_um = layout.positions_um[:, two_longest_axes].copy()
    if _has_repeats(positions_um):
        positions_um[:, 0] += layout.group_indices * (np.ptp(positions_um[:, 0]) + _SPACING_UM)
    if _has_repeats(positions_um):
        positions_um[:, 0] += np.arange(len(positions_um))
    return positions_um


def _measure_templates(source: Source, sorting: BaseSorting, channels: _Channels) -> _Templates:
    has_complex = is_complex(sorting).any()
    band_hz = COMPLEX_BAND_HZ if has_complex else SPIKE_BAND_HZ
    half = source.samples(_COMPLEX_HALF_MS if has_complex else _SPIKE_HALF_MS)
    means = channels.in_counts(average(source, sorting, half=half, band_hz=band_hz).means)
    if len(means) == 1:  # an empty partner, as for a lone channel
        means = np.concatenate([means, np.zeros_like(means)])
    nearest = channels.nearest_to(np.abs(means).max(axis=1).argmax(axis=1))
    directions = means.reshape(len(means), -1)
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-9)
    return _Templates(
        waveforms=np.take_along_axis(means, nearest[:, None, :], axis=2),
        channels=nearest,
        similarities=directions @ directions.T,
        band_hz=band_hz,
    )


def _write_signal_and_spikes(
    folder: Path, source: Source, spikes: np.ndarray, *, channels: _Channels, templates: _Templates, job: Job
) -> None:
    """The filtered signal, and each spike's time, amplitude and principal components."""
    length = templates.waveforms.shape[1]
    half = length // 2
    by_channel = templates.waveforms.transpose(0, 2, 1).reshape(-1, length)
    shapes = np.linalg.svd(by_channel, full_matrices=False).Vh[:_COMPONENTS]
    segment_starts = np.array([source.timeline_start(segment) for segment in range(len(source.lengths))])
    times = spikes["sample_index"] + segment_starts[spikes["segment_index"]]

    def process(span: Span) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chunk = source.zero_phase(span, margin=half, band_hz=templates.band_hz)
        traces = channels.in_counts(chunk.traces)
        first, last = np.searchsorted(times, source.timeline_range(span))
        units = spikes["unit_index"][first:last]
        window = times[first:last, None] - source.timeline_origin(chunk) + np.arange(-half, half + 1)
        snippets = traces[window[:, :, None], templates.channels[units, None, :]]
        expected = templates.waveforms[units]
        amplitudes = (snippets * expected).sum(axis=(1, 2)) / (expected**2).sum(axis=(1, 2)).clip(1e-9)
        counts = traces[chunk.inside].round().clip(-_INT16_MAX, _INT16_MAX)
        return counts.astype("<i2"), (shapes @ snippets).astype("<f4"), amplitudes

    all_amplitudes = []
    with (folder / "recording.dat").open("wb") as signal_file, (folder / "pc_features.npy").open("wb") as feature_file:
        shape = (len(spikes), len(shapes), templates.channels.shape[1])
        np.lib.format.write_array_header_1_0(feature_file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for counts, components, amplitudes in job.map(process, source.spans(job.chunk_samples(source.recording))):
            signal_file.write(counts.tobytes())
            feature_file.write(components.tobytes())
            all_amplitudes.append(amplitudes)
    np.save(folder / "spike_times.npy", times.astype(np.uint64))
    np.save(folder / "amplitudes.npy", np.concatenate(all_amplitudes))


def _write_description(
    folder: Path, source: Source, spikes: np.ndarray, *, channels: _Channels, templates: _Templates
) -> None:
    arrays = {
        "spike_templates": spikes["unit_index"].astype(np.int32),
        "spike_clusters": spikes["unit_index"].astype(np.int32),
        "templates": templates.waveforms,
        "template_ind": templates.channels,
        "pc_feature_ind": templates.channels,
        "similar_templates": templates.similarities,
        "channel_map": np.arange(len(channels.scales), dtype=np.int32),
        "channel_map_si": source.channel_ids,
        "channel_positions": channels.positions_um,
        "channel_shanks": channels.groups.astype(np.int32),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array, allow_pickle=False)
    settings = {
        "dat_path": "recording.dat",
        "n_channels_dat": len(channels.scales),
        "dtype": "int16",
        "offset": 0,
        "sample_rate": source.rate_hz,
        "hp_filtered": True,
    }
    (folder / "params.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))


def _column_name(name: str, values: np.ndarray) -> str:
    """Some names mean something else to Phy, or to `read_phy`."""
    if name == "main_channel_id" and values.dtype.kind in "UO":
        # A table has no types. Read back as numbers, such ids would name no channel of the recording.
        are_numbers = pd.to_numeric(pd.Series(values), errors="coerce").notna().all()
        return "main_channel_name" if are_numbers else name
    return {"group": "channel_group", "quality": "sorter_quality"}.get(name, name)


def _write_properties(folder: Path, sorting: BaseSorting) -> None:
    """In Phy, "group" is the curator's verdict, which starts as the sorter's."""
    qualities = sorting.get_property("quality")
    if qualities is None:
        qualities = np.full(sorting.get_num_units(), UNSORTED)
    verdicts = np.where(np.isin(qualities.astype(str), _PHY_GROUPS), qualities.astype(str), UNSORTED)
    columns = {"si_unit_id": sorting.unit_ids, "group": verdicts}
    for name in sorting.get_property_keys():
        values = sorting.get_property(name)
        if values.ndim == 1 and name.isidentifier():
            columns[_column_name(name, values)] = values
    for name, values in columns.items():
        table = pd.DataFrame({"cluster_id": np.arange(len(values)), name: values})
        write_table(table, folder / f"cluster_{name}.tsv", separator="\t")


def export_to_phy(
    sorting: BaseSorting, recording: BaseRecording, folder: str | Path, *, overwrite: bool = False, **job_kwargs: Any
) -> Path:
    """Write a folder for ``phy template-gui FOLDER/params.py``.

    It holds a filtered copy of the usable channels as int16, with the segments end to end. A sorting with complex
    spikes gets a window of 24 ms and a band from 30 Hz. The units' properties become columns in Phy, and their
    ``quality`` becomes Phy's group.

    Parameters
    ----------
    sorting, recording
        Any sorter's result, and its unfiltered recording. Without a probe, a stand-in layout is used.
    folder
        Appears only once it is complete.
    overwrite
        Replace an earlier export, together with any curation saved in it.
    **job_kwargs
        SpikeInterface's job arguments.

    Returns
    -------
    path
        Of ``params.py``.
    """
    folder = Path(folder)
    job = Job(SorterParams.checked(job_kwargs))
    unknown = sorted(set(job_kwargs) - set(JOB_NAMES))
    if unknown:
        raise InputError(f"{unknown} are not job arguments. Leave them out.")
    check_same_clock(sorting, recording)
    check_free(folder, overwrite, marker="params.py")
    spikes = sorting.to_spike_vector()
    calibration, source = open_source(recording, sorting=sorting)
    if len(spikes) < 2 or not calibration.used:
        raise InputError(
            f"The sorting has {len(spikes)} spikes on {len(calibration.used)} usable channels: Phy has nothing to show."
        )

    channels = _Channels.of(calibration)
    with job.stage("export to Phy"), whole_folder(folder) as scratch:
        templates = _measure_templates(source, sorting, channels)
        _write_signal_and_spikes(scratch, source, spikes, channels=channels, templates=templates, job=job)
        _write_description(scratch, source, spikes, channels=channels, templates=templates)
        _write_properties(scratch, sorting)
    return folder / "params.py"
